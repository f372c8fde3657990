"""The method for problems whose only choice is when to stop."""

from collections.abc import Sequence

from ...certificate.bound import Certificate
from ...checks import Checked
from ...clock import is_late
from ...model.noise import Noise, Stream
from ...simulation.evaluation import Tally, fresh_noise
from ...simulation.policy import Policy
from ..record import Record
from .duality import path_gaps
from .regressions import Regressions
from .stopping import StoppingPolicy, stopping_sweep

_OPTION = 5  # an option is judged by its whole value, up to so many times the gain over never stopping
_INNER = 2**20  # numbers simulated for the certificate's inner draws, for each of its paths


class Stopping(Regressions):
    """Longstaff and Schwartz's sweep. The state may be of any size."""

    policy_type, points, hinges = StoppingPolicy, (2**16, 2**18, 2**20), (24, 48, 96)

    def suits(self) -> bool:
        return self.model.controls.dim == 0

    def description(self) -> str:
        return "a backward sweep of regressions"

    def sweep(self, noise: Noise, hinges: int, steps: int, stream: Stream) -> Policy:
        return stopping_sweep(self.model, self.recall, noise, hinges, steps, stream)

    def worth(self, gain: float, reward: float) -> float:
        return max(gain, min(abs(reward), _OPTION * gain))

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        model, tally, stream = policy.model, Tally(), Stream(self.like, "inner", *key)
        noises = max(1, model.common_dim + model.private_dim)
        draws = 2 ** min(
            max((_INNER // (noises * model.steps**2)).bit_length(), 6 + (noises > 1) * 2), 7 + 4 * (noises > 1)
        )
        for noise in fresh_noise(policy, self.settings, paths, "certificate", *key, most=256):
            tally.add(path_gaps(policy, noise, draws, stream), None, noise)
            if is_late():
                break
        gap = tally.estimate()
        return Certificate(gap.mean, gap.stderr, True, gap.paths, model.source.finite)
