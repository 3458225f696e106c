"""Compiling the library for a Tesla T4, and reading what comes out."""
