"""Whether the engine plays a problem as torch does. No trace is trusted before that."""

import copy
from functools import partial
from itertools import repeat

import torch
from torch import Tensor

from ..controls import cover
from ..engine import Engine, Loop, Untraceable, gradients
from ..model import Model, News
from ..model.noise import Stream
from ..model.rollout import Paths, rollout, towards

_PATHS, _POINTS = 8, 2**12  # that are played; and at most so many points are compared
_ROUNDING = 1e-4  # a relative error that no order of a sum exceeds
_TIES = 0.02  # of the points: where a coefficient jumps or has a kink, rounding may pick the other side


@torch.no_grad()
def with_engine(model: Model, a0: Tensor, *, wanted: bool) -> Model:
    """The model with an engine, which is turned off unless it plays a few whole paths around a⁰ (l,) rightly."""
    model = copy.copy(model)
    model.engine = engine = Engine(None if wanted else "compile is false")
    if not wanted or a0.is_meta:
        return model
    noise = model.draw(_PATHS, Stream(a0, "engine"))
    far = cover(model.controls, model.steps * _PATHS, a0).view(model.steps, _PATHS, len(a0))
    wanted_controls = torch.lerp(a0, far, torch.logspace(-7, 0, _PATHS).to(a0)[:, None])
    try:
        paths = rollout(model, noise, model.factors(noise), towards(model, wanted_controls))
        reason = engine.reason or mismatch(model, paths) or _wrong_coefficients(model, paths) or engine.reason
    except Untraceable as error:  # a GPU has refused the kernel
        reason = str(error)
    except (RuntimeError, IndexError, ValueError) as error:  # as where the problem is undefined so far from a⁰
        reason = engine.reason or f"the problem raised {error!r:.100} on the trial paths"
    if reason:
        engine.turn_off(reason)
    return model


def mismatch(model: Model, paths: Paths) -> str | None:
    """In words, where torch does not confirm the steps of some paths. Each starts from their own state."""
    paths = paths.select(slice(_PATHS))
    right, nearby = (model.step(t, x, a, s, paths.news) for t, x, a, s in (paths.points, _nudged(*paths.points)))
    return _difference("the next state", paths.x[1:], right, nearby, paths.t)


def _nudged(t: Tensor, x: Tensor, a: Tensor, *rest: Tensor) -> list[Tensor]:
    """What this changes bounds the rounding, even in a result whose terms cancel."""
    stream = Stream(x, "nudge")
    return [t, *(v * (1 + _ROUNDING * stream.normal(*v.shape)) for v in (x, a)), *rest]


def _wrong_coefficients(model: Model, paths: Paths) -> str | None:
    """The same for the rewards and the limits, and for their derivatives."""
    every = max(1, paths.t.numel() // _POINTS) | 1
    points = [v[::every] for v in (*paths.points, *paths.news)]
    try:
        right = _coefficients(model, True, *points)
    except RuntimeError:  # autograd cannot follow this problem
        right = _coefficients(model, False, *points)
    step = partial(_coefficients, model, "a derivative" in right)
    found = model.engine.scan(
        Loop(lambda *given: list(step(*given).values()), points, len(points[0])), ("trial", *model.key)
    )
    wrong = map(_difference, right, found, right.values(), step(*_nudged(*points)).values(), repeat(points[0]))
    return next(filter(None, wrong), None)


def _coefficients(
    model: Model, derivatives: bool, t: Tensor, x: Tensor, a: Tensor, s: Tensor, *news: Tensor
) -> dict[str, Tensor]:
    """Each (..., n)."""
    with torch.set_grad_enabled(derivatives):
        x, a = (v.detach().requires_grad_(derivatives) for v in (x, a))
        found = {"the reward": model.reward(t, x, a, s, News(*news))[..., None]}
        found |= {"constraints": model.limits.values(t, x, a, s)} if model.limits else {}
        if derivatives:
            total = torch.cat([model.step(t, x, a, s, News(*news)), *found.values()], -1)
            total = (total * torch.linspace(1, 2, total.shape[-1]).to(total)).sum()
            found["a derivative"] = torch.cat(gradients(total, [x, a]), -1)
        found |= {"stopping_reward": model.stopping_reward(t, x, s)[..., None]} if model.can_stop else {}
    return {name: v.detach() for name, v in found.items()}


def _difference(name: str, found: Tensor, right: Tensor, nearby: Tensor, t: Tensor) -> str | None:
    """For results (K, B, n) at the times t (K, B, 1)."""
    allowed = (_ROUNDING * right.abs() + (nearby - right).abs()).nan_to_num(0.0, 0.0, 0.0)
    allowed = allowed + allowed.mean(0) + _ROUNDING * allowed.sum(-1, keepdim=True)
    wrong = ~(((found - right).abs() <= allowed) | (found == right) | (found.isnan() & right.isnan())).all(-1)
    if wrong.float().mean() <= _TIES and not wrong.all(1).any():
        return None
    return f"{name} differs from torch's at t = {float(t[wrong][0]):g}, so the code does something that a trace misses"
