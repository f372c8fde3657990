"""The memory of W, and the (v, p, ψ) field."""
