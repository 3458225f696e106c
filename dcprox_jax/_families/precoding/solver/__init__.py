"""Textbook precoders, and an ascent from them to a local maximum."""
