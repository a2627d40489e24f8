"""What each system may choose, and a statistical model that ranks all of it."""
