"""Paths under a policy, and the figures that they give."""
