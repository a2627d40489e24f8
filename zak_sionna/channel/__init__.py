"""Path models, the effective channel, and bridges to the channel models of Sionna."""
