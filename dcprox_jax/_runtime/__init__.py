"""Compiling, threads, memory, sharding, and every choice that depends on the platform."""
