"""Power-delay profiles from files. Only ``profile`` needs TensorFlow."""
