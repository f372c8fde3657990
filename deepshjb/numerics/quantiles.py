"""Quantiles of any number of values. torch's own refuse more than 2²⁴."""

import torch
from torch import Tensor


def quantile(values: Tensor, share: float, dim: int = 0) -> Tensor:
    """Along `dim`, which is dropped, by linear interpolation. It leaves out nan."""
    ordered = values.sort(dim).values
    place = share * ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0).double()
    low, high = (ordered.gather(dim, v.long()) for v in (place.floor(), place.ceil()))
    return torch.lerp(low, high, (place - place.floor()).to(low.dtype)).squeeze(dim)
