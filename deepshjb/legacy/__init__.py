"""Code that only opens the runs of earlier releases."""
