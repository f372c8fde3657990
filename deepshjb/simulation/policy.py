"""A policy: the constant a⁰, or the argmax with a field's p."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ..argmax import best_control
from ..networks.field import Field
from ..problem import Problem

# (problem, field, t, x, s, *field.prepare(...) at one time) -> p (B, d), a (B, l)
Feedback = Callable[..., tuple[Tensor, Tensor]]


def feedback(
    problem: Problem, field: Field, t: Tensor, x: Tensor, s: Tensor, *prepared: Tensor
) -> tuple[Tensor, Tensor]:
    p = field.finish(x, *prepared) * field.p_unit(x)
    return p, best_control(problem, t, x, p, s)


@cache
def compiled_feedback() -> Feedback:
    """`feedback` through torch.compile, which fuses its many small kernels; eager if that fails."""
    chosen: list[Feedback] = []

    def call(*arguments: object) -> tuple[Tensor, Tensor]:
        try:
            if not chosen:
                chosen.append(torch.compile(feedback, dynamic=True))
            return chosen[0](*arguments)
        except Exception as error:  # a missing compiler surfaces as many different errors
            if chosen == [feedback]:
                raise
            reason = str(error).strip().partition("\n")[0]
            warnings.warn(f"torch.compile failed, so the run goes on without it: {reason}", stacklevel=2)
            chosen[:] = [feedback]
            return chosen[0](*arguments)

    return call


@dataclass(frozen=True)
class Policy:
    """With `constant` (l,) set, the policy plays it and the field serves only as a control variate."""

    problem: Problem
    field: Field
    constant: Tensor | None = None
    compiled: bool = False

    def control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        """The action for a given p: (..., l)."""
        if self.constant is not None:
            return self.constant.expand(*x.shape[:-1], -1)
        return best_control(self.problem, t, x, p, s)
