"""Sums along paths."""

from torch import Tensor


def tail_sums(terms: Tensor) -> Tensor:
    """Σ_{j≥k} along the first axis."""
    return terms.flip(0).cumsum(0).flip(0)
