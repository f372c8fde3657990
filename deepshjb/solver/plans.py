"""Simple open-loop plans: rivals that see what derivatives cannot, such as a prize that no path has reached."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..controls import cover
from ..model import Model
from ..model.noise import Noise
from ..simulation.rollout import rollout

_JUDGES = 24  # paths that compare the plans


class Plan(NamedTuple):
    """Hold `first` for `steps` steps, then `then`. Each may have a leading axis of paths."""

    first: Tensor  # (l,)
    steps: Tensor  # (1,)
    then: Tensor  # (l,)


@torch.no_grad()
def plan_rewards(model: Model, plan: Plan, noise: Noise) -> Tensor:
    """(B,)"""

    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return model.admit(t, x, torch.where(k < plan.steps, plan.first, plan.then).expand(len(x), -1), s)

    return rollout(model, noise, model.factors(noise), act).total(model)


def best_plan(model: Model, a0: Tensor, noise: Noise, durations: int) -> Plan:
    """The best of holding some control for one of `durations` lengths of time, and a⁰ (l,) after it."""
    points = cover(model.controls, 16, a0)
    points = model.controls.project(torch.cat([points, torch.lerp(a0, points[:4], 0.1)])).unique(dim=0)
    points = torch.cat([a0[None], points])
    lengths = (torch.arange(durations, 0, -1, device=a0.device) * model.steps / durations).ceil()
    first, steps = points.repeat(durations, 1), lengths.repeat_interleave(len(points))[:, None]
    few, means = min(_JUDGES, len(noise.z)), []
    for rows in torch.arange(len(first), device=a0.device).split(max(4, 2 * len(noise.z) // few)):
        tiled, each = noise.select(torch.arange(few, device=a0.device).repeat(len(rows))), rows.repeat_interleave(few)
        means.append(plan_rewards(model, Plan(first[each], steps[each], a0), tiled).view(-1, few).mean(1))
    best = torch.cat(means).nan_to_num(-torch.inf, -torch.inf).argmax()
    return Plan(first[best], steps[best], a0)
