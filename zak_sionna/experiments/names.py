"""The names by which the command knows the links. Its help needs them without TensorFlow."""

LINKS = ("precoded", "precoded-rzf", "conventional", "ofdm")
