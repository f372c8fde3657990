"""What a method must provide. The loop, the verdict, checkpoints and `Solution` are written against this alone."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from ..certificate.bound import Certificate
from ..checks import Checked
from ..settings import Settings
from ..simulation.evaluation import Estimate, Tally
from ..simulation.policy import Policy
from ..team import Team
from .record import Record

# Shares of the gain over the best constant control:
ACCEPTABLE = 0.01  # a loss that may be left when the budget is spent
DOUBTFUL = 0.025  # a rival finds only a part of the loss, so it must gain less
POOR = 0.05  # a policy that loses more is not called converged

_LEAST_GAIN = 0.01  # of the spread of that control's reward: with nothing to gain, errors still need a scale
_ROUNDING = 1e-5  # of its size, in case it has no spread


@dataclass(frozen=True)
class Iterate:
    """A policy that is no longer changed, and how it did on the validation paths."""

    policy: Policy
    outcome: Tensor  # (2, B): the reward and Σ ΔM
    reward: Estimate

    def gain_over(self, other: "Iterate") -> Estimate:
        """On common random numbers."""
        return Tally().add(*(self.outcome - other.outcome)).estimate()


@dataclass(frozen=True, kw_only=True)
class State:
    """All that a run needs to go on from where it is. It is never changed; each iteration makes the next one."""

    baseline: Tensor  # (B,): the reward of the best constant control on the validation paths
    current: Iterate
    best: Iterate
    history: tuple[Record, ...] = ()
    seconds: float = 0.0
    outcome: str | None = None  # why the iterations ended

    @property
    def scale(self) -> float:
        """Of what can be won: the gain over the best constant control so far, which may break the limits."""
        gain = Tally().add(self.best.outcome[0] - self.baseline).estimate().mean
        return max(abs(gain), _LEAST_GAIN * float(self.baseline.std()), _ROUNDING * abs(float(self.baseline.mean())))

    @property
    def gradient_steps(self) -> tuple[int, int]:
        """In all finished iterations, and in the one that is under way."""
        return 0, 0

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain data and named tensors. What the validation paths show is left out."""
        policies = {name: found.policy for name, found in vars(self).items() if isinstance(found, Iterate)}
        data = {
            "constant": {name: policy.is_constant for name, policy in policies.items()},
            "history": [asdict(record) for record in self.history],
            "seconds": self.seconds,
            "outcome": self.outcome,
        }
        return data, {f"{name}/{key}": v for name, policy in policies.items() for key, v in policy.tensors().items()}


def group(tensors: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """Those named `name`/..., without that prefix."""
    return {key.partition("/")[2]: value for key, value in tensors.items() if key.startswith(f"{name}/")}


class FinalPaths(NamedTuple):
    fewest: int  # for the reward
    most: int
    certificate: int


class Verdict(NamedTuple):
    status: str
    message: str
    estimate: Certificate | None = None  # of what is left to gain, if the method made one on the way


S = TypeVar("S", bound=State)
P = TypeVar("P", bound=Policy)


class Method(ABC, Generic[S, P]):
    """One way to take the step of policy iteration, for one solve.

    What happens next depends on this and on the `State` alone, which is what makes a resume exact.
    """

    name: ClassVar[str]
    saves_midway = False  # whether a state inside an iteration can be stored

    def __init__(self, checked: Checked, settings: Settings, seed: int, stored: dict[str, Any] | None = None) -> None:
        """`stored` is the manifest of a run that is opened again."""
        self.checked, self.settings, self.seed = checked, settings, seed
        self.model, self.like, self.team = checked.model, checked.initial_control, Team.current()
        self.started = time.perf_counter()

    @abstractmethod
    def suits(self) -> bool:
        """Whether it can serve the problem well, at a fair cost."""

    @abstractmethod
    def description(self) -> str:
        """For users."""

    def manifest(self) -> dict[str, Any]:
        """The choices that a stored run must keep."""
        return {"method": self.name}

    @abstractmethod
    def first_state(self) -> S: ...

    @abstractmethod
    def iterate(self, state: S, after_step: Callable[[S, Tensor], None]) -> S:
        """One more iteration, with its record, and an `outcome` if the method's stopping rule holds.

        `after_step` gets the state and the losses after each gradient step.
        """

    @abstractmethod
    def exhausted(self, state: S) -> str | None:
        """An outcome, if the run cannot go on or the default budget is spent."""

    @abstractmethod
    def next_cost(self, state: S) -> float:
        """Of the next iteration, as a multiple of all so far."""

    @abstractmethod
    def final_paths(self, state: S) -> FinalPaths:
        """How many the final figures are worth."""

    @abstractmethod
    def certify(
        self, policy: P, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        """A bound if the problem is concave, else an estimate. No effort goes into a gap below `enough`."""

    @abstractmethod
    def judge(self, state: S, reward: Estimate, certificate: Certificate | None, *, hurried: bool) -> Verdict:
        """On a run that the method itself ended. If `hurried`, there is no time for a second opinion."""

    @abstractmethod
    def read_policy(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        """The inverse of `Policy.tensors`."""

    @abstractmethod
    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> S:
        """The inverse of `State.pack`."""
