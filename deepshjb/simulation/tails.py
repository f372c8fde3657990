"""The figures behind a risk measure."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..model.noise import Noise
from ..risk import CVaR, Risk, best_threshold
from .tally import Estimate, Tally

_FEWEST = 50  # paths in a tail, for its standard error to be believed


@dataclass(frozen=True)
class Tail:
    """Of the reward that the measure is of."""

    threshold: float
    share: float  # of the worst outcomes
    mean: Estimate
    worst: Estimate  # their mean; it is `uncertain` if they are too few


def tail_of(risk: Risk, threshold: float, rewards: Tensor, noise: Noise) -> Tail:
    """From rewards (B,) and their paths' `labels`. For measures without a tail of their own, the worst 5%."""
    share = risk.tail if isinstance(risk, CVaR) else 0.05
    edge = best_threshold(CVaR(share), rewards, noise.weight())
    worst = Tally().add(edge + (rewards - edge).clamp(max=0) / share, None, noise).estimate()
    few = worst.uncertain or max(len(rewards) * share, int((rewards < edge).sum())) < _FEWEST
    return Tail(threshold, share, Tally().add(rewards, None, noise).estimate(), replace(worst, uncertain=few))
