"""Keeping compiled links on disk, for later processes."""
