"""Calling Sionna's channel models, and finding out what a link must know of them."""
