"""Channel codes, fitted to a frame."""
