"""The mathematics of the delay-Doppler domain, in TensorFlow and without Keras."""
