"""Everything that a run needs to go on from where it is. It is never changed; `loop.py` makes the next one."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from ..networks.field import Field
from ..networks.stored import field_tensors
from ..simulation.policy import Policy
from ..simulation.rollout import Paths
from ..solution.evaluation import Estimate, Tally
from ..solution.record import Record
from .descent import Descent
from .effort import Schedule

_ITERATES = ("current", "best", "anchor")
_LEAST_STAKE = 0.01  # of the spread of that control's reward: with nothing to gain, errors still need a scale
_ROUNDING = 1e-5  # of its size, in case it has no spread


class Probes(NamedTuple):
    k: Tensor  # (K,)
    x: Tensor  # (K, n, d)
    context: Tensor  # (K, n, C)


class Iterate(NamedTuple):
    """A policy that is no longer changed, and how it did on the validation paths."""

    policy: Policy
    outcome: Tensor  # (2, B): the reward and Σ ΔM
    reward: Estimate  # on the first of them, which all iterations share
    paths: Paths  # those
    probes: Probes

    def gain_over(self, other: "Iterate") -> Estimate:
        """On common random numbers."""
        return Tally().add(*(self.outcome - other.outcome)).estimate()


@dataclass(frozen=True)
class State:
    baseline: Tensor  # (B,): the reward of the best constant control on the validation paths
    current: Iterate
    best: Iterate
    anchor: Iterate  # at the start of this round
    schedule: Schedule = field(default_factory=Schedule)
    descent: Descent = field(default_factory=Descent)
    history: tuple[Record, ...] = ()
    seconds: float = 0.0
    previous: Field | None = None  # that of the policy before `current`
    outcome: str | None = None  # why the iterations ended

    @property
    def stake(self) -> float:
        """The scale of what can be won: the gain over the best constant control so far."""
        gain = Tally().add(self.best.outcome[0] - self.baseline).estimate().mean
        return max(gain, _LEAST_STAKE * float(self.baseline.std()), _ROUNDING * abs(float(self.baseline.mean())))

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain data and named tensors. What the validation paths show is left out."""
        policies = {name: getattr(self, name).policy for name in _ITERATES}
        groups = {name: policy.tensors() for name, policy in policies.items()}
        groups |= {"previous": field_tensors(self.previous)} if self.previous else {}
        groups |= {"optimiser": self.descent.optimiser, "unfinished": self.descent.unfinished}
        data = {
            "constant": {name: policy.is_constant for name, policy in policies.items()},
            "schedule": asdict(self.schedule)
            | {"steps_taken": self.descent.taken, "zeal": self.descent.zeal, "outcome": self.outcome},
            "history": [asdict(record) for record in self.history],
            "seconds": self.seconds,
            "steps_done": self.descent.done,
        }
        return data, {f"{group}/{key}": v for group, tensors in groups.items() for key, v in tensors.items()}

    @classmethod
    def unpack(
        cls,
        data: dict[str, Any],
        tensors: dict[str, Tensor],
        read: Callable[[dict[str, Tensor], bool], Policy],
        validate: Callable[[Policy, Schedule], Iterate],
        baseline: Callable[[Schedule], Tensor],
    ) -> "State":
        """The inverse of `pack`, given the ways to `read` a policy, to `validate` it, and to get the `baseline`."""

        def group(name: str) -> dict[str, Tensor]:
            return {key.partition("/")[2]: value for key, value in tensors.items() if key.startswith(f"{name}/")}

        stored, schedule = data["schedule"], Schedule.from_stored(data["schedule"])
        current, best, anchor = (validate(read(group(name), data["constant"][name]), schedule) for name in _ITERATES)
        descent = Descent(group("optimiser"), stored["steps_taken"], data["steps_done"], group("unfinished"))
        return cls(
            baseline(schedule),
            current,
            best,
            anchor,
            schedule,
            replace(descent, zeal=stored.get("zeal", descent.zeal)),
            tuple(Record(**record) for record in data["history"]),
            data["seconds"],
            read(group("previous"), False).field if group("previous") else None,
            stored["outcome"],
        )
