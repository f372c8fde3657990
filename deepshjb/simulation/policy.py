"""A policy: a layer that turns one of a field's outputs into a control, or controls that are simply given."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from ..model import Model
from ..networks.field import Field, Prepared
from ..networks.stored import field_from, field_tensors
from ..networks.units import Steps
from ..settings import Settings
from .table import Table

_TABLE = "table."


class Layer(Protocol):
    acts_on: str  # the output of the field that it reads, its signal: "gradient" or "choice"

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The admissible control (..., l) for a signal in the problem's units."""


@dataclass(frozen=True)
class Policy:
    """With controls `given`, as a constant (l,) or a table, the policy plays them and the field only describes it."""

    model: Model
    field: Field
    layer: Layer
    given: Tensor | Table | None = None
    compiled: bool = False

    @property
    def like(self) -> Tensor:
        """A tensor with the policy's dtype and device."""
        return self.field.units.x_mean

    @property
    def is_constant(self) -> bool:
        return isinstance(self.given, Tensor)

    def tensors(self) -> dict[str, Tensor]:
        """All that is stored of it, apart from `is_constant`."""
        table = self.given._asdict() if isinstance(self.given, Table) else {}
        return field_tensors(self.field) | {_TABLE + name: value for name, value in table.items()}

    def prepare(self, context: Tensor, k: Steps) -> Prepared:
        return self.field.prepare(context, k, self.layer.acts_on)

    def signal(self, prepared: Prepared, x: Tensor) -> Tensor:
        """What the layer reads at x (..., B, d), in the problem's units."""
        units, name = self.field.units, self.layer.acts_on
        return units.gradient(prepared(x), x) if name == "gradient" else prepared(x) * units.of(name)

    def signals(self, x: Tensor, context: Tensor) -> Tensor:
        """`signal` at all steps, for x (N, B, d) and a context (N, B, C)."""
        return torch.cat([self.signal(self.prepare(context[k], k), x[k]) for k in self.field.blocks(context)])

    def control(self, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The action for a given signal: (..., l)."""
        if isinstance(self.given, Table):
            return self.model.admit(t, x, self.given.read(self.model.step_at(t), x, s), s)
        if self.given is not None:
            return self.model.admit(t, x, self.given.expand(*x.shape[:-1], -1), s)
        return self.layer.control(self.model, self.field, t, x, signal, s)


def policy_from(
    tensors: dict[str, Tensor], model: Model, layer: Layer, settings: Settings, a0: Tensor, *, constant: bool
) -> Policy:
    """The inverse of `Policy.tensors`, with the dtype and device of a⁰ (l,)."""
    field = field_from({key: v for key, v in tensors.items() if not key.startswith(_TABLE)}, model, settings, a0)
    if any(key.startswith(_TABLE) for key in tensors):
        return Policy(model, field, layer, Table(*(tensors[_TABLE + name].to(a0) for name in Table._fields)))
    return Policy(model, field, layer, a0 if constant else None)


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
