"""A backward sweep over a table in x, with a regression on the memory."""
