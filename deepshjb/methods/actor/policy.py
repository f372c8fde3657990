"""The actor's policy: the projection of its network's anchor. Its field describes it, and takes no part in it."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...bsde.field.field import Field
from ...bsde.field.units import Steps
from ...bsde.policy import FieldPolicy
from ...controls import is_convex
from ...engine import may_look
from ...model import Model
from ...model.rollout import Rule
from ...simulation.policy import Point
from .network import PolicyNetwork

NETWORK = "actor."


@dataclass
class Projection:
    unit: Tensor  # (l,)
    acts_on: str = "choice"

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        return model.admit(t, x, signal, s, self.unit)


@dataclass(frozen=True, kw_only=True)
class ActorPolicy(FieldPolicy):
    network: PolicyNetwork

    @property
    def may_jump(self) -> bool:
        return not is_convex(self.model.controls, self.like)

    def prepare(self, context: Tensor, k: Steps) -> Any:
        return self.network.prepare(context, k)

    def rule(self, context: Tensor, k: Steps) -> Rule:
        rule = super().rule(context, k)._replace(key=("actor", *self.network.key) if may_look(context) else None)
        return rule if self.given is None else rule._replace(key=None)

    def signal(self, prepared: Any, x: Tensor) -> Tensor:
        return prepared(x)

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        now = slice(k, k + 1)
        p, psi, value, _ = (v[0] for v in self.field(x[None], context[None], now))
        return Point(value, p, psi, self.rule(context[None], now)(t, x, s))

    def at_the_end(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.control(t, x, self.network.centre.expand(len(x), -1), s)

    def tensors(self) -> dict[str, Tensor]:
        return super().tensors() | {NETWORK + name: value for name, value in self.network.state_dict().items()}
