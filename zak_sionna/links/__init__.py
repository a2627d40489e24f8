"""Whole links, from bits to bits, as Keras models."""
