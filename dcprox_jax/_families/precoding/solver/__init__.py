"""Textbook precoders, and an ascent from them to a local maximum.

A "limit" is a power constraint, and its "price" is its Lagrange multiplier. A "climb" is one local
search (`climb.py`), and its "deficit" is an estimate of how far it is below the local maximum.
"""
