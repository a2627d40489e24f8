"""CP-OFDM from Sionna's blocks: the baseline, and what the spread waveforms are sent over."""
