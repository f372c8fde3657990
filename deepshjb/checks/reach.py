"""States that some policy can reach, for the checks that must look beyond a⁰."""

import torch
from torch import Tensor

from ..clock import keep_time
from ..controls import corners, cover
from ..model import News
from .trial import Trial


def reachable(trial: Trial) -> Tensor:
    """States under constant controls, from timid to extreme, with the trial's noise: (N+1, B, d)."""
    model, batch = trial.model, len(trial.w)
    boldness = torch.logspace(-2.5, 0.5, batch, dtype=trial.x.dtype, device=trial.x.device).clamp(max=1)
    wanted = model.controls.project(trial.a0 + boldness[:, None] * (cover(model.controls, batch, trial.x) - trial.a0))
    extremes = corners(model.controls, 4, trial.x)
    wanted[-len(extremes) :], states = extremes, [trial.x[0]]
    for t, s, following, dw in zip(trial.t, trial.s, trial.s[1:], trial.w.diff(dim=1).transpose(0, 1)):
        keep_time()
        x, news = states[-1], News(following, dw, trial.normal(batch, model.private_dim) * model.dt**0.5)
        moved = model.step(t, x, model.admit(t, x, wanted, s) if model.limits else wanted, s, news)
        states.append(torch.where(moved.abs() < 1e15, moved, x))
    return torch.stack(states)


def segments(trial: Trial, count: int) -> tuple[Tensor, Tensor]:
    """Pairs of states (count, d), half under a⁰ and half under other controls."""
    if trial.reached is None:
        trial.reached = torch.cat([trial.x, reachable(trial)]).flatten(0, 1)
    states = trial.reached
    return states[trial.indices(len(states), count)], states[trial.indices(len(states), count)]
