"""The baseline: Sionna's OFDM on the same channels."""
