"""Thin Keras layers: they check, cast, call the mathematics and serialise."""
