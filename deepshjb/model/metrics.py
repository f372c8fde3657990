"""The problem's optional `metrics`, along paths."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..errors import ProblemError
from ..problem import takes
from .at_risk import users_problem
from .rollout import Paths
from .view import Model


def has_metrics(model: Model) -> bool:
    return takes(users_problem(model.problem), "metrics", 4)


def metrics_along(model: Model, paths: Paths) -> dict[str, Tensor]:
    """Each one's amount in each step (N, B). Like the running reward it is a rate, so it is multiplied by dt."""
    if not has_metrics(model):
        return {}
    problem, (t, x, a, s) = users_problem(model.problem), paths.points
    t = (t / model.dt).round() % model.period * model.dt
    try:
        found = problem.metrics(t, x[..., : problem.state_dim], a, s)  # type: ignore[operator]
    except Exception as error:
        raise ProblemError(f"metrics: it raised {type(error).__name__}: {error}") from error
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise ProblemError(f"metrics: expected a dict from names to tensors, found {found!r:.60}")
    for name, value in found.items():
        if not isinstance(value, Tensor) or value.shape != t.shape[:-1]:
            shown = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"{value!r:.60}"
            raise ProblemError(
                f"metrics: expected {name!r} of shape {tuple(t.shape[:-1])}, as a reward has, found {shown}"
            )
    return {name: torch.where(paths.running, value.to(x) * model.dt, 0) for name, value in found.items()}
