"""Solvers, batching, complex tensors and polynomials. They know no delay or Doppler."""
