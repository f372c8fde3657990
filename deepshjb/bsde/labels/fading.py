"""Labels that lean on the fitted p where the dynamics are unstable.

There the backward pass multiplies a label's error at every step, and its noise gets heavy tails. So each step shrinks
the error by as much as it would have grown. At a fixed point the errors have mean zero, so that stays put.
"""

import torch
from torch import Tensor

from ...engine import may_look
from ...model import Model
from ...model.noise import Stream
from ...model.rollout import Paths
from ..field.units import Units

_NUDGE = 0.03  # of the state's spread: local, yet well above rounding
_TRIAL_PATHS = 32  # paths
_HARMLESS = 0.3  # the logarithm of a growth, over the whole horizon, that is left alone


@torch.no_grad()
def traces(model: Model, units: Units, paths: Paths, *, coupled: bool) -> Tensor | None:
    """The share (N, B, d) of each coordinate's error that a step passes on. It is known when the step begins.

    None if no error grows on the first paths. A GPU is not asked, since it would have to wait.
    """
    if may_look(paths.x) and not (_traces(model, units, paths.select(slice(_TRIAL_PATHS)), coupled) < 1).any():
        return None
    return _traces(model, units, paths, coupled)


def _traces(model: Model, units: Units, paths: Paths, coupled: bool) -> Tensor:
    t, x, a, s = paths.points
    nudge = _NUDGE * units.x_scale * Stream(x, "growth").normal(*x.shape).sign()
    here, there = (units.warp(y + model.drift(t, y, a, s) * model.dt) for y in (x, units.unwarp(units.warp(x) + nudge)))
    growth = ((there - here) / nudge).nan_to_num(1.0, 1.0, 1.0)
    growth = growth.mean(-1, keepdim=True) if coupled else growth  # or cross terms would pass for growth
    return (growth - _HARMLESS / model.steps).clamp(min=1) ** -2


def faded(costate: Tensor, expected: Tensor, trace: Tensor, units: Units) -> Tensor:
    """A costate (B, d), moved towards the `expected` one by 1 − `trace`."""
    error, axes = costate - expected, units.axes
    return expected + (error * trace if axes is None else (error @ axes * trace) @ axes.T)
