"""Evaluate a policy, improve it, iterate."""
