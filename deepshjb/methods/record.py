"""One entry of a solution's history."""

from dataclasses import dataclass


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
