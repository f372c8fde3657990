"""What an improvement step must provide."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

from torch import Tensor

from ....bsde.field.field import FULL, Field
from ....bsde.field.fit import Fit
from ....bsde.field.units import Outputs
from ....bsde.labels.feedback import Feedback
from ....bsde.labels.pool import Pool
from ....bsde.policy import FieldPolicy
from ....checks import Checked
from ....model import Model
from ....model.noise import Noise
from ....settings import Settings
from ....team import Team


class Residual(NamedTuple):
    """What each label on the pool's first n paths asks for: that of p, or of the slope in a if the policy acts on a
    choice. Half the product of the two parts is the reward that this would gain.
    """

    excess: Tensor  # (N, n, d or l): the label, less the one at which the policy would stay as it is
    move: Tensor  # the same shape: the change of b dt, or of a, that it calls for


class Target(NamedTuple):
    """A field that fits `target` on the pool gives the next policy."""

    target: Outputs
    step_size: float  # the share of a full step, in (0, 1]
    shortfall: Tensor  # (n,): on the pool's first paths, the reward that the labels say is lost; too high by noise
    emphasis: Tensor | None = None  # (N, B): the weight of each point in the fit of `choice`
    step_state: dict[str, Tensor] | None = None  # for the next field
    residual: Residual | None = None


class Improvement(ABC):
    """How a field becomes a policy, and what the field must learn for that policy to be better."""

    name: ClassVar[str]  # stored with each run
    acts_on = "gradient"  # or "choice": outputs of the step's own, `choices` in number

    def __init__(self, checked: Checked, settings: Settings) -> None:
        self.checked, self.settings = checked, settings
        self.damped = is_damped(settings)
        self.choices = 0

    @abstractmethod
    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        """The admissible control (..., l) for the output `acts_on`, in the problem's units."""

    def first_step_state(self, noise: Noise, team: Team) -> dict[str, Tensor]:
        """Numbers of the step's own, which each field carries. One named "scale" is the unit of `choice`."""
        return {}

    def feedback_term(self, policy: FieldPolicy, context: Tensor) -> Feedback:
        """How the policy's own derivative enters the labels."""
        return Feedback(policy, context)

    @abstractmethod
    def propose(self, policy: FieldPolicy, previous: Field | None, pool: Pool, trust: float, team: Team) -> Target:
        """One step from the policy that made the pool. `previous` is the field before that policy's, if any.

        `trust` multiplies the length that the step would choose.
        """


def is_damped(settings: Settings) -> bool:
    return settings.damping and settings.loss != "bsde"


def evaluated(policy: FieldPolicy, pool: Pool, output: str, team: Team) -> FieldPolicy:
    """The policy with one `output` of its field fitted to its own pool. Otherwise that is the last policy's."""
    field = copy.deepcopy(policy.field)
    field.in_use = tuple(name for name in FULL if name in (*field.in_use, "dense", "hidden"))
    fit = Fit(field, pool.x, pool.context, pool.weight, field.units.scale(pool.labels, pool.x), pool.now.clone(), team)
    fit.solve("dense", "hidden", only=output, quick=True)
    return replace(policy, field=field)
