"""Power-delay profiles from files."""
