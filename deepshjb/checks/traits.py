"""Two traits of a valid problem that change how it is best solved."""

import torch
from torch import Tensor

from ..controls import Finite
from ..model.argmax import best_control
from ..problem import hamiltonian
from .contract import costates
from .trial import Trial


def switches(trial: Trial) -> bool:
    """Whether the argmax has no usable derivative in p. Halving a segment shrinks a ramp's rise, but not a jump's."""
    problem = trial.problem
    if isinstance(problem.controls, Finite):
        return True
    t, x, s = trial.points(32)
    ends = [costates(trial, t, x, s) for _ in range(2)]
    try:
        with torch.enable_grad():
            p = ends[0].clone().requires_grad_()
            hamiltonian(problem, t, x, best_control(problem, t, x, p, s), p, s)
    except RuntimeError:  # such as a detour through numpy
        return True
    left, right = (torch.cat([p, best_control(problem, t, x, p, s)], -1) for p in ends)

    def rise(u: Tensor, v: Tensor) -> Tensor:
        return (u - v)[:, x.shape[-1] :].abs().sum(-1, keepdim=True)

    whole = rise(left, right)
    for _ in range(14):
        p = ((left + right) / 2)[:, : x.shape[-1]]
        middle = torch.cat([p, best_control(problem, t, x, p, s)], -1)
        first = rise(left, middle) > rise(middle, right)
        left, right = torch.where(first, left, middle), torch.where(first, middle, right)
        if (rise(left, right) > 0.1 * whole + 1e-3 * whole.max()).sum() < 2:
            return False
    return True


def elasticities(trial: Trial) -> Tensor:
    """For each coordinate (d,), the e < 0 with marginal reward ∝ x^e, as for the utility of wealth; else 0.

    Such a state spans orders of magnitude, and its p is far easier to learn relative to that power law.
    """
    t, x, s = trial.points(64)
    a, found = trial.a[0, :1].expand(len(x), -1), torch.zeros_like(x[0])

    def reward(y: Tensor) -> Tensor:
        running, terminal = (trial.coefficient(name, t, y, a, s) for name in ("running_reward", "terminal_reward"))
        return running * trial.problem.horizon + terminal

    for i in (trial.x > 0).all(0).all(0).nonzero()[:16, 0].tolist():
        factor = torch.ones_like(found)
        factor[i] = 2
        rises = torch.cat([reward(x * factor**power) for power in (-2, -1, 0, 1)], 1).diff(dim=1)
        slopes = (rises[:, 1:] / rises[:, :-1]).log2().flatten() - 1
        if slopes.isfinite().all() and slopes.max() < -0.1 and slopes.std() < 0.4:
            found[i] = slopes.median().clamp(min=-8)
    return found
