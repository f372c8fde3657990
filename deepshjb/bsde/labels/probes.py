"""How one step's worth answers to a change of its control, at every point of some paths at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...controls import inward
from ...engine import gradients
from ...model import Model, News
from ...model.rollout import Paths
from ..policy import FieldPolicy


@torch.enable_grad()
def one_step_slope(model: Model, paths: Paths, a: Tensor, costate: Callable[[Tensor], Tensor]) -> Tensor:
    """∂/∂a of f dt + v(next state) at the controls a (N, B, l), where `costate` gives ∇v at the next states."""
    (t, x, _, s), a = paths.points, a.detach().requires_grad_()
    after = model.step(t, x, a, s, paths.news)
    total = model.reward(t, x, a, s, paths.news).sum() + (after * costate(after.detach())).sum()
    return gradients(total, [a])[0]


def curvature(policy: FieldPolicy, paths: Paths, context: Tensor, probe: Tensor) -> tuple[Tensor, Tensor]:
    """A change of the controls near `probe` that stays in their set, and the fall of the slope: each (N, B, l)."""
    model, a = policy.model, paths.a
    probe = inward(model.controls, a, probe)

    def costate(after: Tensor) -> Tensor:
        """The next reward's slope, plus the field's p for all that follows it."""
        field, x = policy.field, after.detach().requires_grad_()
        rewards = model.reward(paths.t[1:], x[:-1], a[1:], paths.s[1:-1], News(*(v[1:] for v in paths.news))).sum()
        (slope,) = gradients(rewards + model.terminal_reward(x[-1], paths.s[-1]).sum(), [x])
        with torch.no_grad():
            for k in field.blocks(context[1:]):
                later = slice(k.start + 1, k.stop + 1)
                slope[k] += field.units.gradient(field.prepare(context[later], later)(x[k]), x[k])
        return slope

    here, there = (one_step_slope(model, paths, control, costate) for control in (a, a + probe))
    return probe.nan_to_num(0.0, 0.0, 0.0), (here - there).nan_to_num(0.0, 0.0, 0.0)
