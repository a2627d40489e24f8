"""Solvers for Hermitian positive definite systems. The batch is always the last axis."""
