"""Policy evaluation: networks for v, ∇v and ψ, fitted to labels from the linear BSDE of any policy."""
