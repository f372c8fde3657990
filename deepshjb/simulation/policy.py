"""A policy: the constant a⁰, or a layer that turns one of a field's outputs into a control."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from ..model import Model
from ..networks.field import Field, Prepared
from ..networks.units import Steps


class Layer(Protocol):
    acts_on: str  # the output of the field that it reads, its signal: "gradient" or "choice"

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The admissible control (..., l) for a signal in the problem's units."""


@dataclass(frozen=True)
class Policy:
    """With `constant` (l,) set, the policy plays it and the field serves only as a control variate."""

    model: Model
    field: Field
    layer: Layer
    constant: Tensor | None = None
    compiled: bool = False

    @property
    def like(self) -> Tensor:
        """A tensor with the policy's dtype and device."""
        return self.field.units.x_mean

    def prepare(self, context: Tensor, k: Steps) -> Prepared:
        return self.field.prepare(context, k, self.layer.acts_on)

    def signal(self, prepared: Prepared, x: Tensor) -> Tensor:
        """What the layer reads at x (..., B, d), in the problem's units."""
        units, name = self.field.units, self.layer.acts_on
        return prepared(x) * (units.p_unit(x) if name == "gradient" else units.of(name))

    def control(self, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The action for a given signal: (..., l)."""
        if self.constant is not None:
            return self.model.admit(t, x, self.constant.expand(*x.shape[:-1], -1), s)
        return self.layer.control(self.model, self.field, t, x, signal, s)


def feedback(policy: Policy, prepared: Prepared, t: Tensor, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """The signal at x, and the control."""
    signal = policy.signal(prepared, x)
    return signal, policy.control(t, x, signal, s)


@cache
def compiled_feedback() -> Callable[..., tuple[Tensor, Tensor]]:
    """`feedback` through torch.compile, which fuses its many small kernels; eager if that fails."""
    chosen: list[Callable[..., tuple[Tensor, Tensor]]] = []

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
