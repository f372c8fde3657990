"""A solution in words and pictures, for people."""
