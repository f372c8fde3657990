"""Paths under a policy, and the labels that their derivatives give."""
