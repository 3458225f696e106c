"""The generalised Brascamp–Lieb problem."""
