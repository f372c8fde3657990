"""How good a field is. A pool is fresh to the field that made it, so these are out-of-sample figures."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..team import Team
from .field.units import Units
from .labels.pool import Pool


class Measures(NamedTuple):
    errors: list[float]  # of p, ψ and v against their labels: squared and relative
    shortfall: float  # the reward that the labels say is lost; too high by their noise


def measure(units: Units, pool: Pool, shortfall: Tensor, team: Team) -> Measures:
    """Only paths from the problem's own start count. `shortfall` (n,) is that of the pool's first paths."""
    labels = units.scale(pool.labels, pool.x)
    squares = (torch.stack([labels - pool.now, labels]).square().sum(1).double() * pool.fair[:, None]).sum(1)
    parts = team.sum(squares).split(list(units.sizes), 1)[:3]
    errors = [error / size if size else 0.0 for error, size in (part.sum(1).tolist() for part in parts)]

    fair = pool.fair[: len(shortfall)]
    lost = team.sum((shortfall * fair).sum()) / team.sum(fair.sum())
    return Measures(errors, float(lost))
