"""The method for problems whose only choice is when to stop."""

from collections.abc import Sequence

from ...certificate.bound import Certificate, mean_gap
from ...checks import Checked
from ...clock import seconds_left
from ...model.noise import Noise, Stream
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import Policy
from ..record import Record
from .duality import path_gaps
from .regressions import Regressions
from .stopping import StoppingPolicy, stopping_sweep

_INNER = 2**20  # numbers simulated for the certificate's inner draws, for each of its paths


class Stopping(Regressions):
    """Longstaff and Schwartz's sweep. The state may be of any size."""

    policy_type, points, hinges = StoppingPolicy, (2**16, 2**18, 2**20), (24, 48, 96)

    def suits(self) -> bool:
        return True

    def description(self) -> str:
        return "a backward sweep of regressions"

    def sweep(self, noise: Noise, hinges: int, steps: int, stream: Stream) -> Policy:
        return stopping_sweep(self.model, self.recall, noise, hinges, steps, stream)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        model, stream = policy.model, Stream(self.like, "inner", *key)
        count = max(1, model.common_dim + model.private_dim)
        draws = 2 ** min(
            max((_INNER // (count * model.steps**2)).bit_length(), 6 + (count > 1) * 2), 7 + 4 * (count > 1)
        )
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key, most=64 if seconds_left() < 10 else 256)
        return mean_gap(
            policy, noises, lambda noise: path_gaps(policy, noise, draws, stream, rare=self.model.source.rare)
        )
