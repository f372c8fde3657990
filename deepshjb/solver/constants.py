"""Constant controls: rivals that see what derivatives cannot, such as a prize that no path has reached yet."""

import torch
from torch import Tensor

from ..controls import cover
from ..problem import Problem
from ..simulation.noise import Noise, factors_of
from ..simulation.rollout import rollout


@torch.no_grad()
def constant_rewards(problem: Problem, a: Tensor, noise: Noise, s: Tensor | None = None) -> Tensor:
    """The reward (B,) of holding a, which is (l,) or (B, l)."""
    s = factors_of(problem, noise.dw) if s is None else s
    paths = rollout(problem, noise, s, lambda k, t, x, s: a.expand(len(x), -1))
    return paths.rewards(problem).sum(0, dtype=torch.float64)


def best_constant(problem: Problem, a0: Tensor, noise: Noise) -> Tensor:
    """The best of a⁰ (l,) and of some points between it and the edge of the control set: (l,)."""
    points = cover(problem.controls, 24, a0)
    points = problem.controls.project(torch.cat([a0[None], points, torch.lerp(a0, points[:7], 0.1)]))
    few = min(32, len(noise.z))
    group = max(1, len(noise.z) // few)  # at a time, so that memory stays that of `noise`
    means = []
    for some in points.split(group):
        tiled = noise.select(torch.arange(few, device=a0.device).repeat(len(some)))
        means.append(constant_rewards(problem, some.repeat_interleave(few, 0), tiled).view(-1, few).mean(1))
    return points[torch.cat(means).nan_to_num(-torch.inf, -torch.inf).argmax()]
