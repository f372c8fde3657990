"""The networks' part of a run's state."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from ...bsde.descent import Descent
from ...bsde.field.field import Field
from ...bsde.field.stored import field_tensors
from ...bsde.policy import FieldPolicy
from ...simulation.validation import Score
from .. import base
from .effort import Schedule


@dataclass(frozen=True, kw_only=True)
class NetworksState(base.State):
    policy: FieldPolicy
    current: Score  # of that policy
    anchor: Score  # at the start of this round
    schedule: Schedule = field(default_factory=Schedule)
    descent: Descent = field(default_factory=Descent)
    previous: Field | None = None  # that of the policy before

    @property
    def gradient_steps(self) -> tuple[int, int]:
        return self.descent.taken, self.descent.done

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        groups = {"optimiser": self.descent.optimiser, "unfinished": self.descent.unfinished}
        groups |= {
            "anchor": self.anchor.policy.tensors(),
            "previous": field_tensors(self.previous) if self.previous else {},
        }
        more = {"steps_taken": self.descent.taken}
        data["constant"]["anchor"] = self.anchor.policy.is_constant
        data |= {"schedule": asdict(self.schedule) | more, "steps_done": self.descent.done}
        return data, tensors | {key: v for name, found in groups.items() for key, v in base.named(name, found).items()}
