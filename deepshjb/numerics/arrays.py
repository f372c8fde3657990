"""Sums along paths, and quantiles."""

import torch
from torch import Tensor


def tail_sums(terms: Tensor) -> Tensor:
    """Σ_{j≥k} along the first axis."""
    return terms.flip(0).cumsum(0).flip(0)


def quantile(values: Tensor, share: float, dim: int = 0) -> Tensor:
    """Along `dim`, which is dropped, by linear interpolation. It leaves out nan. torch's refuses over 2²⁴."""
    ordered = values.sort(dim).values
    place = share * ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0).double()
    low, high = (ordered.gather(dim, v.long()) for v in (place.floor(), place.ceil()))
    return torch.lerp(low, high, (place - place.floor()).to(low.dtype)).squeeze(dim)
