"""Frames in sequence. What differs between frames is decided in NumPy, between compiled steps."""
