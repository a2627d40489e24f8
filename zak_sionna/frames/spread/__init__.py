"""The waveforms that spread their symbols over CP-OFDM, and the receiver that they share."""
