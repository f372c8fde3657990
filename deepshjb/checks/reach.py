"""States that some policy can reach, for the checks that must look beyond a⁰."""

import torch
from torch import Tensor

from ..controls import cover
from ..problem import step_size
from .trial import Trial


def reachable(trial: Trial) -> Tensor:
    """States under constant controls, from timid to extreme, with the trial's noise: (N+1, B, d)."""
    problem, batch, dt = trial.problem, len(trial.w), step_size(trial.problem)
    boldness = torch.logspace(-2.5, 0.5, batch, dtype=trial.x.dtype, device=trial.x.device).clamp(max=1)
    a = trial.a[0] + boldness[:, None] * (cover(problem.controls, batch, trial.x) - trial.a[0])
    a = problem.controls.project(a)
    states = [trial.x[0]]
    for t, s, dw in zip(trial.t, trial.s, trial.w.diff(dim=1).transpose(0, 1)):
        x, private = states[-1], trial.normal(batch, problem.private_dim) * dt**0.5
        moved = x + problem.drift(t, x, a, s) * dt + problem.diffusion(t, x, s, dw, private)
        states.append(torch.where(moved.abs() < 1e15, moved, x).to(x.dtype))
    return torch.stack(states)


def segments(trial: Trial, count: int) -> tuple[Tensor, Tensor]:
    """Pairs of states (count, d), half under a⁰ and half under other controls."""
    if trial.reached is None:
        trial.reached = torch.cat([trial.x, reachable(trial)]).flatten(0, 1)
    states = trial.reached
    return states[trial.indices(len(states), count)], states[trial.indices(len(states), count)]
