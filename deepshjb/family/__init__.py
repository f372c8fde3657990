"""Many problems of one class, which learn from each other."""
