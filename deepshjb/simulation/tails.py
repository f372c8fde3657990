"""The figures behind a risk measure."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..risk import CVaR, Risk
from .evaluation import Estimate, Tally

_FEWEST = 50  # paths in a tail, for its standard error to be believed


@dataclass(frozen=True)
class Tail:
    """Of the reward that the measure is of."""

    threshold: float
    share: float  # of the worst outcomes
    mean: Estimate
    worst: Estimate  # their mean; it is `uncertain` if they are too few


def tail_of(risk: Risk, threshold: float, rewards: Tensor) -> Tail:
    """From rewards (B,). For measures without a tail of their own, the worst 5%."""
    share = risk.tail if isinstance(risk, CVaR) else 0.05
    edge = torch.quantile(rewards.double(), share)
    worst = Tally().add(edge + (rewards - edge).clamp(max=0) / share).estimate()
    few = worst.uncertain or len(rewards) * share < _FEWEST
    return Tail(threshold, share, Tally().add(rewards).estimate(), Estimate(worst.mean, worst.stderr, worst.paths, few))
