"""Euler paths under a policy, and their derivatives."""
