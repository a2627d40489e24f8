"""Files as waveforms, and captures as files. Only ``capture`` works without TensorFlow."""
