"""A policy: a layer that turns one of a field's outputs into a control, or controls that are simply given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

import torch
from torch import Tensor

from ..controls import Box, Finite
from ..errors import RunError
from ..legacy.survey import Survey
from ..model import Model
from ..model.noise import Noise
from ..model.rollout import Paths, Rule, rollout
from ..problem import has_best_control
from ..settings import Settings
from ..simulation.policy import Decide, Point, Policy
from .field.field import Field, Prepared
from .field.stored import field_from, field_tensors
from .field.units import Outputs, Steps

Given = Tensor | Survey | Callable[[Tensor, Tensor, Tensor], Tensor] | None

_TABLE = "table."
_NUMBERS = 2**22  # that are prepared at once


class ControlMap(Protocol):
    acts_on: str  # the output of the field that it reads, its signal: "gradient" or "choice"

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The admissible control (..., l) for a signal in the problem's units."""


@dataclass(frozen=True)
class FieldPolicy(Policy):
    """With controls `given`, as a constant (l,), a stored survey or a rule, the field only describes them."""

    field: Field
    layer: ControlMap
    given: Given = None

    @property
    def like(self) -> Tensor:
        return self.field.units.x_mean

    @property
    def factors(self) -> int:
        return self.field.factors

    @property
    def may_jump(self) -> bool:
        return self.layer.acts_on == "gradient" or isinstance(self.model.controls, Finite)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.given, Tensor)

    def tensors(self) -> dict[str, Tensor]:
        table = self.given._asdict() if isinstance(self.given, Survey) else {}
        return field_tensors(self.field) | {_TABLE + name: value for name, value in table.items()}

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        return self.field.context(dw, s, past, k)

    def rule(self, context: Tensor, k: Steps) -> Rule:
        if self.given is not None:
            return Rule(lambda t, x, s: self.control(t, x, x, s), is_pure=not callable(self.given))
        prepared = self.prepare(context, k)
        return Rule(lambda t, x, s, *rows: self.control(t, x, self.signal(prepared.at(*rows), x), s), prepared.inputs)

    @property
    def at_once(self) -> int:
        return _NUMBERS // (
            self.field.context_dim + 2 * self.model.state_dim + self.field.head("hidden").weight.shape[2]
        )

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        said = Outputs(*(v[0] for v in self.field(x[None], context[None], slice(k, k + 1))))
        return Point(said.value, said.gradient, said.psi, self.control(t, x, getattr(said, self.layer.acts_on), s))

    def values(self, paths: Paths, context: Tensor, steps: list[int]) -> Tensor:
        k = torch.tensor(steps, device=context.device)
        return self.field(paths.x[k], context[k], k).value

    def at_the_end(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        signal = p if self.layer.acts_on == "gradient" else x.new_zeros(len(x), self.field.sizes.choice)
        return self.control(t, x, signal, s)

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        total = super().martingale(paths, context)
        shocks = paths.shocks(self.model)
        for k in self.field.blocks(context):
            p, psi = self.field.integrands(paths.x[k], context[k], k)
            total += ((p * shocks[k]).sum(-1) + (psi * paths.dw[k]).sum(-1)).sum(0)
        return total

    def graph(self) -> Decide:
        controls = self.model.controls
        searches = self.given is None and self.layer.acts_on == "gradient" and not has_best_control(self.model.problem)
        if searches and not (isinstance(controls, Finite) or (isinstance(controls, Box) and controls.dim == 1)):
            raise RunError(
                "cannot export this policy: it finds its control by gradient ascent, which a graph cannot hold. "
                "Give the problem a best_control, or train it with the default solver."
            )
        return super().graph()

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
        if isinstance(self.given, Survey):
            return self.model.admit(t, x, self.given.read(self.model.step_at(t), x, s), s)
        if callable(self.given):
            return self.given(t, x, s)
        if self.given is not None:
            return self.model.admit(t, x, self.given.expand(*x.shape[:-1], -1), s)
        return self.layer.control(self.model, self.field, t, x, signal, s)


def policy_from(
    tensors: dict[str, Tensor], model: Model, layer: ControlMap, settings: Settings, a0: Tensor, *, constant: bool
) -> FieldPolicy:
    """The inverse of `FieldPolicy.tensors`, with the dtype and device of a⁰ (l,)."""
    field = field_from({key: v for key, v in tensors.items() if not key.startswith(_TABLE)}, model, settings, a0)
    if any(key.startswith(_TABLE) for key in tensors):
        return FieldPolicy(model, field, layer, Survey(*(tensors[_TABLE + name].to(a0) for name in Survey._fields)))
    return FieldPolicy(model, field, layer, a0 if constant else None)


def mixture(policy: FieldPolicy, fields: dict[Field, float], noise: Noise, s: Tensor) -> Paths:
    """Paths under the policy's layer, acting on a weighted sum of the signals of `fields`."""
    parts = [replace(policy, field=field) for field in fields]
    contexts = [part.context(noise.dw, s[:-1], noise.past) for part in parts]
    count = policy.at_once // len(noise.z) + 1

    def rule(k: slice) -> Rule:
        prepared = [part.prepare(context[k], k) for part, context in zip(parts, contexts)]

        def decide(t: Tensor, x: Tensor, s: Tensor, *rows: Tensor) -> Tensor:
            given = iter(rows)
            signals = (part.signal(one.at(*islice(given, len(one.inputs))), x) for part, one in zip(parts, prepared))
            signal = torch.stack([weight * one for weight, one in zip(fields.values(), signals)]).sum(0)
            return policy.layer.control(policy.model, policy.field, t, x, signal, s)

        return Rule(decide, [v for one in prepared for v in one.inputs], steps=len(contexts[0][k]))

    return rollout(policy.model, noise, s, (rule(slice(k, k + count)) for k in range(0, len(s) - 1, count)))
