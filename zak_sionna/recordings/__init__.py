"""Files as waveforms, and captures as files. Reading a capture needs no TensorFlow."""
