"""`python -m dcprox_jax`, the same as `dcprox`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
