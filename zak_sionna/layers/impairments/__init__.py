"""Hardware impairments: layers from the samples of a waveform to as many samples."""
