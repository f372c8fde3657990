"""Everything that a run needs to go on from where it is."""

from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..networks.field import Field, field_from, field_tensors
from ..problem import Problem
from ..settings import Settings
from ..solution.record import Record
from .schedule import Schedule

_ITERATES = ("current", "best", "anchor")
_UNKNOWN = torch.empty(0)  # until `Run.validate` fills it in


@dataclass
class Iterate:
    """A field that is no longer changed, and how its policy did on the validation paths."""

    field: Field
    constant: bool  # the policy is a⁰
    outcome: Tensor = _UNKNOWN  # (2, B): the reward and Σ ΔM
    visited: Tensor = _UNKNOWN  # (N+1, B, d)


@dataclass
class State:
    current: Iterate
    best: Iterate
    anchor: Iterate  # at the start of this round
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    schedule: Schedule = field(default_factory=Schedule)
    history: list[Record] = field(default_factory=list)
    seconds: float = 0.0
    # Inside an iteration: the gradient steps taken, and the weights and optimiser after them.
    steps_done: int = 0
    unfinished: dict[str, Tensor] = field(default_factory=dict)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain data and named tensors. The outcomes are left out; `Run.begin` simulates them again."""
        groups = {"optimiser": self.optimiser, "unfinished": self.unfinished}
        iterates = {name: getattr(self, name) for name in _ITERATES}
        for name, iterate in iterates.items():
            groups[name] = field_tensors(iterate.field)
        data = {
            "constant": {name: iterate.constant for name, iterate in iterates.items()},
            "schedule": asdict(self.schedule),
            "history": [asdict(record) for record in self.history],
            "seconds": self.seconds,
            "steps_done": self.steps_done,
        }
        return data, {f"{group}/{key}": v for group, tensors in groups.items() for key, v in tensors.items()}

    @classmethod
    def unpack(
        cls,
        data: dict[str, Any],
        tensors: dict[str, Tensor],
        problem: Problem,
        settings: Settings,
        like: Tensor,
    ) -> "State":
        def group(name: str) -> dict[str, Tensor]:
            return {k.partition("/")[2]: v.to(like.device) for k, v in tensors.items() if k.startswith(f"{name}/")}

        current, best, anchor = (
            Iterate(field_from(group(name), problem, settings, like), data["constant"][name]) for name in _ITERATES
        )
        return cls(
            current,
            best,
            anchor,
            group("optimiser"),
            Schedule(**data["schedule"]),
            [Record(**record) for record in data["history"]],
            data["seconds"],
            data["steps_done"],
            group("unfinished"),
        )
