"""A frame's description, and its transmitter, channel and receiver as layers."""
