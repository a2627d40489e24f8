"""Sweeps, stored results, the figures of the paper, and plots."""
