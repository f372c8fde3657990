"""What a method must provide. It proposes policies; the solver decides which to keep, when to stop, and what to say."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from ..certificate.bound import Certificate
from ..certificate.multipliers import pricing_work
from ..checks import Checked
from ..model.rollout import Paths
from ..settings import Settings
from ..simulation.policy import Constant, Policy
from ..simulation.validation import Score, Validation
from ..team import Team

_POINT = 1e-6  # the least work of one step of one path


@dataclass(frozen=True)
class Record:
    """Iteration n evaluates the policy aⁿ⁻¹ and improves it to aⁿ. The solver measures the first five figures."""

    iteration: int
    reward: float  # of aⁿ, on validation paths that all iterations share
    reward_stderr: float
    change: float  # sup over t of E|v − the method's last v|², over the value's squared scale
    unexplained: float  # the share of the reward's variance left in the BSDE's residual
    step_size: float  # η
    paths: int  # that the iteration simulated
    fit_steps: int
    accepted: bool  # False if aⁿ was clearly worse, or not finite, and was taken back
    seconds: float  # since the start
    method: str = ""  # that took the step; empty in the runs of formats 1 to 3


@dataclass(frozen=True, kw_only=True)
class State:
    """All that a method needs to go on. It is never changed; each iteration makes the next one."""

    policy: Policy
    iterations: int = 0

    @property
    def gradient_steps(self) -> tuple[int, int]:
        """In all finished iterations, and in the one that is under way."""
        return 0, 0

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain data and named tensors. Fields that are numbers need no more code."""
        data = {name: value for name, value in vars(self).items() if isinstance(value, int | float)}
        return data | {"constant": {"current": self.policy.is_constant}}, named("current", self.policy.tensors())


def named(name: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{name}/{key}": value for key, value in tensors.items()}


def group(tensors: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """The inverse of `named`."""
    return {key.partition("/")[2]: value for key, value in tensors.items() if key.startswith(f"{name}/")}


class Turn(NamedTuple):
    """What the solver gives a method for one iteration."""

    scale: float = 1.0  # see `Validation.scale`
    allowance: float = math.inf  # of work
    after_step: Callable[[Any, Tensor], None] = lambda state, losses: None  # a field's losses (3,), or a policy's ()


class Proposal(NamedTuple):
    """Work is counted in about the seconds of one core. Unlike the clock, it gives one seed one result."""

    state: Any
    policy: Policy
    work: float
    left: float  # the method's guess of the reward that is still to gain
    paths: int
    fit_steps: int = 0
    step_size: float = 1.0
    accepted: bool = True  # false if the method itself goes on from the policy before
    value_settled: bool = True  # false if the policy may be final, but its v is not
    exhausted: str | None = None  # if the method has nothing more to try: in words, what the user can change
    compared_on: int = 0  # validation paths, if it wants more than its usual ones
    steps_wanted: int = 0  # of the validation paths, if the problem has no end and shorter ones would mislead
    start: Policy | None = None  # the first policy, now with its value
    overrun: float = 1.0  # the work that it counted, as a multiple of what it had estimated


class Doubt(NamedTuple):
    """A second look at a policy that seems final."""

    left: float = 0.0  # that is clearly still to gain
    advice: str = ""
    estimate: Certificate | None = None


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """One way to take the step of policy iteration, for one solve.

    What happens next depends on this and on the `State` alone, which is what makes a resume exact.
    """

    name: ClassVar[str]
    state_type: ClassVar[Any] = State
    is_retired = False  # whether it only reads the policies of earlier releases
    saves_midway = False  # whether a state inside an iteration can be stored
    ends_early = False  # whether an iteration that is late still gives a policy
    judges_by_reward = False  # whether, in a run that it begins, the size of the reward caps the gain as a scale
    patience = 1.0  # times the usual work, after which more work must promise more
    validation_paths = 256
    certificate_paths = 128
    sizes: dict[str, Any] | None = None  # see `stored_method`

    def __init__(
        self, checked: Checked, settings: Settings, validation: Validation, stored: dict[str, Any] | None = None
    ) -> None:
        """`stored` is the `manifest` of a method that is opened again."""
        self.checked, self.settings, self.validation, self.seed = checked, settings, validation, validation.seed
        self.model, self.like, self.team = checked.model, checked.initial_control, Team.current()

    def obstacle(self) -> str | None:
        """In words, what it needs and the problem lacks."""
        return None

    @abstractmethod
    def suits(self) -> bool:
        """Whether it is likely to serve the problem well, at a fair cost. This only puts the methods in order."""

    def is_last_resort(self) -> bool:
        """Whether it is so poor here that it is worth a try only if no other method can serve."""
        return False

    def can_prove(self) -> bool:
        """Whether it would end with the optimum and a bound that shows it."""
        return False

    @abstractmethod
    def description(self) -> str:
        """For users."""

    def manifest(self) -> dict[str, Any]:
        """The choices that a stored run must keep."""
        return {"method": self.name}

    def first_state(self) -> S:
        return self.state_type(policy=Constant(self.model, self.like, self.checked.factors))

    def state_after(self, policy: Policy) -> S:
        """The first state, if it is to go on from another method's policy."""
        return self.first_state()

    @abstractmethod
    def propose(self, state: S, turn: Turn) -> Proposal:
        """One more iteration."""

    @abstractmethod
    def next_work(self, state: S | None) -> float:
        """Of the next iteration, or of the first, if the allowance is no limit. It allocates nothing large."""

    @abstractmethod
    def path_work(self) -> float:
        """Of playing one path."""

    @property
    def point_work(self) -> float:
        """Of one step of one path, with its control variate, if the problem has no end."""
        return max(self.path_work() / self.model.steps, _POINT) if self.model.forever else _POINT

    @property
    def validation_work(self) -> float:
        """Of each iteration. It counts only where the paths are long."""
        return self.model.at_most(self.validation_paths) * self.model.steps * self.point_work * self.model.is_long

    def on_short_paths(self, policy: Policy) -> tuple["Method", Policy]:
        """It and one of its policies, for a solution: users' questions ask for many paths."""
        if not policy.model.is_long:
            return self, policy
        checked = replace(self.checked, model=self.model.short)
        method = type(self)(checked, self.settings, Validation(checked, self.seed), self.manifest())
        method.sizes = self.sizes
        return method, replace(policy, model=policy.model.short)

    def bound_work(self, policy: Policy) -> float:
        """Of one path of the certificate, as far as that can be large."""
        return pricing_work(policy.model)

    def score(self, policy: Policy) -> Score:
        return self.validation.score(policy, self.validation_paths)

    def start_paths(self) -> Paths | None:
        """The validation paths of the policy that the user gave as a start."""
        score = self.validation.start_score(self.validation_paths)
        return None if score is None else score.episode.paths

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        """Those of the settings for a method's own work that had an effect on this policy."""
        return {"paths"}

    def finished(self, best: Score, work: float) -> Policy:
        """The best policy, with whatever is worth adding only to the last one. `work` is that of the whole run."""
        return best.policy

    def doubt(self, state: S, best: Score, scale: float) -> Doubt:
        """The solver asks once, if the method's guess has ended its iterations and no bound confirms it."""
        return Doubt()

    @abstractmethod
    def certify(
        self, policy: Any, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        """A bound if the problem is concave, else an estimate. No effort goes into a gap below `enough`."""

    @abstractmethod
    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        """The inverse of `tensors` of the method's own policies."""

    def read_policy(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        """The same for any policy, since a run may return a constant control."""
        if constant and not tensors.keys() - {"control"}:
            return Constant(self.model, tensors.get("control", self.like).to(self.like), self.checked.factors)
        return self.policy_from(tensors, constant=constant)

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> S:
        """The inverse of `State.pack`."""
        policy = self.read_policy(group(tensors, "current"), constant=data["constant"]["current"])
        numbers = {field.name: data[field.name] for field in fields(self.state_type) if field.name in data}
        return replace(self.state_type(policy=policy), **numbers)
