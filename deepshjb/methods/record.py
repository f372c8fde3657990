"""One entry of a solution's history."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    """Iteration n evaluates the policy aⁿ⁻¹, which gives vⁿ⁻¹, and improves it to aⁿ."""

    iteration: int
    reward: float  # of aⁿ, on validation paths that all iterations share
    reward_stderr: float
    change: float  # sup over t of E|vⁿ⁻¹ − vⁿ⁻²|², over the value's squared scale
    unexplained: float  # the share of the reward's variance left in the BSDE's residual
    step_size: float  # η
    paths: int
    fit_steps: int
    accepted: bool  # False if aⁿ was clearly worse, or not finite, and was taken back
    seconds: float  # since the start
