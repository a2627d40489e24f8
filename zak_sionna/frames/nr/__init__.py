"""NR's physical uplink shared channel (PUSCH) as a frame, from Sionna's blocks."""
