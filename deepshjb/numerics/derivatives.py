"""Small tools for derivatives along paths."""

from collections.abc import Sequence

import torch
from torch import Tensor


def gradients(total: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Derivatives of a scalar; zero for an input that it does not depend on."""
    live = [v for v in inputs if v.requires_grad] if total.requires_grad else []
    found = dict(zip(map(id, live), torch.autograd.grad(total, live, materialize_grads=True))) if live else {}
    return [found[id(v)] if id(v) in found else torch.zeros_like(v) for v in inputs]


def tail_sums(terms: Tensor) -> Tensor:
    """Σ_{j≥k} along the first axis."""
    return terms.flip(0).cumsum(0).flip(0)
