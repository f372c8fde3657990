"""v, ∇v and ψ of a policy that does not read them."""

import copy
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..checks import Checked
from ..model.noise import Stream
from ..team import Team
from .descent import Descent, FieldTrainer
from .field.field import FULL
from .field.fit import Fit
from .field.units import Units
from .labels.feedback import FeedbackFactory
from .labels.pool import Pool, make_pool
from .policy import FieldPolicy
from .scales import new_location, scale_outputs

_RATE, _BATCH = 5e-3, 1024  # the learning rate of the hidden layers, and the points of a gradient step

P = TypeVar("P", bound=FieldPolicy)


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


def evaluated(
    policy: P, make_feedback: FeedbackFactory, checked: Checked, visited: Tensor, paths: int, steps: int, stream: Stream
) -> tuple[P, list[float]]:
    """The policy with its field fitted to one more pool, and the relative squared errors of p, ψ and v before that.

    `visited` (N+1, n, d) are states that it reaches. With gradient `steps`, all heads are used.
    """
    field, team = copy.deepcopy(policy.field), Team.current()
    moved = new_location(field.units, visited, team, may_shrink=True)
    fresh = moved is not None or not any(head.weight.any() for head in field.using())
    if fresh:
        for weight in [field.head("hidden").readout, *(field.head(name).weight for name in FULL)]:
            weight.zero_()  # type: ignore[operator]
        field.units.x_mean, field.units.x_scale = moved or (field.units.x_mean, field.units.x_scale)
    policy = replace(policy, field=field)
    pool = make_pool(checked, policy, make_feedback, visited, paths, stream)
    if fresh:
        scale_outputs(field.units, pool.labels, pool.x, pool.weight, team)
    errors = measure(field.units, pool, torch.zeros_like(pool.fair), team).errors
    field.in_use = FULL if steps else ("linear", "dense", "quadratic")
    fit = Fit(field, pool.x, pool.context, pool.weight, field.units.scale(pool.labels, pool.x), pool.now.clone(), team)
    fit.recentre()
    for heads in ("linear", "spline"):
        fit.solve(heads, quick=not steps)
    FieldTrainer("differentiated", "gradient", steps, _RATE, _BATCH, False, stream, Descent(), lambda *_: None)(
        fit, pool
    )
    fit.solve("dense", "hidden", quick=not steps)
    fit.refresh()
    fit.solve("quadratic", "products", quick=True)
    fit.recentre()
    return policy, errors
