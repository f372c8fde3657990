"""Stochastic dual dynamic programming: the value is the least of affine cuts, and the argmax a linear programme."""
