"""Policy iteration with networks for v, its gradient and ψ."""
