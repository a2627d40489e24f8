"""The paper's figures, the comparison, and the links and channels that are known by name."""
