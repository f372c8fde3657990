"""Path derivatives miss a jump. These coefficients keep their values and report a secant slope instead."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from ..problem import Problem

_STATE_ARGUMENT = {"drift": 1, "diffusion": 1, "transition": 1, "running_reward": 1, "terminal_reward": 0}


def smoothed(problem: Problem, jumping: Collection[str], x_scale: Tensor, *, pays: bool) -> Problem:
    """The problem with the named methods differentiated in x by central differences; x_scale is (d,)."""
    bandwidth = x_scale * min(0.2, max(0.08, problem.steps**-0.5))  # about one step of a diffusion
    clone = object.__new__(type(problem))
    vars(clone).update(vars(problem))
    for name in jumping:
        vars(clone)[name] = _with_secant(getattr(problem, name), _STATE_ARGUMENT[name], bandwidth)
    if pays:  # the check counts that reward as part of `running_reward`
        own = problem.transition
        parts: list[Callable[..., Tensor]] = [lambda *given: own(*given)[0], lambda *given: own(*given)[1]]  # type: ignore[operator]
        names = "transition", "running_reward"
        parts = [_with_secant(part, 1, bandwidth) if name in jumping else part for name, part in zip(names, parts)]
        vars(clone)["transition"] = lambda *given: tuple(part(*given) for part in parts)
    return clone


def _with_secant(method: Callable[..., Tensor], position: int, bandwidth: Tensor) -> Callable[..., Tensor]:
    def call(*arguments: Tensor) -> Tensor:
        def at(state: Tensor) -> Tensor:
            return method(*arguments[:position], state, *arguments[position + 1 :]).to(state.dtype)

        x = arguments[position]
        out = at(x.detach())
        zero = (x - x.detach()) / (2 * bandwidth)
        for i, shift in enumerate(torch.diag(bandwidth)):
            with torch.no_grad():
                rise = (at(x + shift) - at(x - shift)).nan_to_num(0.0, 0.0, 0.0)
            out = out + rise * (zero[..., i, None] if out.ndim == x.ndim else zero[..., i])
        return out

    return call
