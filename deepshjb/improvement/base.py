"""What an improvement step must provide."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..checks import Checked
from ..model import Model
from ..networks.units import Outputs, Units
from ..settings import Settings
from ..simulation.labels import Pool
from ..simulation.policy import Policy
from ..simulation.pull import Pull
from ..team import Team


class Proposal(NamedTuple):
    """A field that fits `target` on the pool gives the next policy."""

    target: Outputs
    step_size: float  # the share of a full step, in (0, 1]
    shortfall: Tensor  # (n,): on the pool's first paths, the reward that the labels say is lost; too high by noise


class Improvement(ABC):
    """How a field becomes a policy, and what the field must learn for that policy to be better."""

    name: ClassVar[str]  # stored with each run
    acts_on = "gradient"  # or "choice": outputs of the step's own, `choices` in number

    def __init__(self, checked: Checked, settings: Settings) -> None:
        self.checked, self.settings = checked, settings
        self.damped = settings.damping and settings.loss != "bsde"
        self.choices = 0

    @abstractmethod
    def suitability(self) -> int:
        """The step with the highest is chosen; 0 if it cannot serve this problem."""

    @abstractmethod
    def control(self, model: Model, units: Units, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The admissible control (..., l) for the output `acts_on`, in the problem's units."""

    def pull(self, policy: Policy, context: Tensor) -> Pull:
        """How the policy's own derivative enters the labels."""
        return Pull(policy, context)

    @abstractmethod
    def propose(self, policy: Policy, pool: Pool, trust: float, team: Team) -> Proposal:
        """One step from the policy that made the pool. `trust` multiplies the length that the step would choose."""
