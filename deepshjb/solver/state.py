"""Everything that a run needs to go on from where it is."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from ..networks.field import Field, field_from, field_tensors
from ..problem import Problem
from ..settings import Settings
from ..solution.record import Record
from .schedule import Schedule


@dataclass
class Iterate:
    """A field that is no longer changed, and how its policy did on the validation paths."""

    field: Field
    outcome: Tensor  # (2, B): the reward and Σ ΔM
    constant: bool = False  # the policy is a⁰


@dataclass
class State:
    current: Iterate
    best: Iterate
    anchor: Iterate  # at the start of this round
    baseline: Tensor  # (B,): the reward of a⁰
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    schedule: Schedule = field(default_factory=Schedule)
    history: list[Record] = field(default_factory=list)
    seconds: float = 0.0
    # Inside an iteration: the gradient steps taken, and the weights and optimiser after them.
    steps_done: int = 0
    unfinished: dict[str, Tensor] = field(default_factory=dict)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain data and named tensors."""
        groups = {"optimiser": self.optimiser, "unfinished": self.unfinished, "reward": {"baseline": self.baseline}}
        iterates = {name: getattr(self, name) for name in _ITERATES}
        for name, iterate in iterates.items():
            groups[name] = field_tensors(iterate.field)
            groups["reward"][name] = iterate.outcome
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
        cls, data: dict[str, Any], tensors: dict[str, Tensor], problem: Problem, settings: Settings, like: Tensor
    ) -> "State":
        def group(name: str) -> dict[str, Tensor]:
            return {k.partition("/")[2]: v.to(like.device) for k, v in tensors.items() if k.startswith(f"{name}/")}

        rewards = group("reward")
        current, best, anchor = (
            Iterate(field_from(group(name), problem, settings, like), rewards[name], data["constant"][name])
            for name in _ITERATES
        )
        return cls(
            current,
            best,
            anchor,
            rewards["baseline"],
            group("optimiser"),
            Schedule(**data["schedule"]),
            [Record(**record) for record in data["history"]],
            data["seconds"],
            data["steps_done"],
            group("unfinished"),
        )


_ITERATES = ("current", "best", "anchor")
