"""The networks' part of a run's state."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ...simulation.rollout import Paths
from .. import base
from .descent import Descent
from .effort import Schedule
from .field.field import Field
from .field.stored import field_tensors
from .policy import FieldPolicy


class Probes(NamedTuple):
    k: Tensor  # (K,)
    x: Tensor  # (K, n, d)
    context: Tensor  # (K, n, C)


@dataclass(frozen=True)
class Iterate(base.Iterate):
    """Its `reward` is on the first validation paths, which all iterations share."""

    policy: FieldPolicy
    paths: Paths  # those
    probes: Probes


@dataclass(frozen=True, kw_only=True)
class State(base.State):
    current: Iterate
    best: Iterate
    anchor: Iterate  # at the start of this round
    schedule: Schedule = field(default_factory=Schedule)
    descent: Descent = field(default_factory=Descent)
    previous: Field | None = None  # that of the policy before `current`

    @property
    def gradient_steps(self) -> tuple[int, int]:
        return self.descent.taken, self.descent.done

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        groups = {"optimiser": self.descent.optimiser, "unfinished": self.descent.unfinished}
        groups |= {"previous": field_tensors(self.previous)} if self.previous else {}
        more = {"steps_taken": self.descent.taken, "zeal": self.descent.reliability, "outcome": data.pop("outcome")}
        data |= {"schedule": asdict(self.schedule) | more, "steps_done": self.descent.done}
        return data, tensors | {f"{group}/{key}": v for group, found in groups.items() for key, v in found.items()}
