"""How a new policy compares with the run's others, on the validation paths."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.noise import Noise
from ..networks.field import Field
from ..simulation.policy import Policy
from ..simulation.rollout import Paths, mixture
from ..solution.evaluation import Estimate, Tally
from ..team import Team

_RUINOUS, _HARMFUL, _HELPFUL = 0.15, 0.003, 0.01  # of the stake; a ruinous step is taken back, a harmful one shortened
_MOST_DOUBT, _TIE = 0.1, 2e-4  # of the stake: how far behind the best a newer policy may seem, by noise and without
_PROBES, _PROBE_TIMES = 128, 16  # paths and times at which values are compared


class Judgement(NamedTuple):
    accepted: bool  # the run goes on from the new policy
    best: bool  # and it is the one to return
    harmful: bool
    helpful: bool


def judge(step: Estimate, lead: Estimate, stake: float, *, may_reject: bool, unproven: float = 0) -> Judgement:
    """From the new policy's gains over the last one and over the best one.

    If it is `unproven`, it must lead the best by that many standard errors.
    """
    # The paper proves that no exact step loses reward, so a clear loss is a numerical failure. A few ruined
    # paths inflate the standard error along with the loss, hence the cap.
    loss = -step.mean - min(2 * step.stderr, max(abs(step.mean) / 2, stake))
    accepted = math.isfinite(step.mean) and not (may_reject and loss > _RUINOUS * stake)
    # A later field has seen more data, so it wins unless it is clearly worse.
    needed = unproven * lead.stderr if unproven else -min(2 * lead.stderr, _MOST_DOUBT * stake) - _TIE * stake
    best = accepted and lead.mean >= needed
    return Judgement(accepted, best, loss > _HARMFUL * stake, step.mean > 4 * step.stderr + _HELPFUL * stake)


def change(after: Field, before: Field, paths: Paths, stake: float, team: Team) -> float:
    """The paper's sup over t of E|vⁿ − vⁿ⁻¹|² along `paths`, over the value's squared scale."""
    paths = paths.select(slice(_PROBES))
    k = torch.arange(0, len(paths.t), max(1, len(paths.t) // _PROBE_TIMES), device=paths.t.device)

    def values(field: Field) -> Tensor:
        return team.gather(field(paths.x[k], field.context(paths.dw, paths.s[:-1], paths.past)[k], k).value.T).double()

    new = values(after)
    scale = float(new.var()) + stake**2
    return float((new - values(before)).square().mean(0).max()) / scale if scale else 0.0


def movement(new: Policy, old: Policy, ends: Tensor, noise: Noise, team: Team) -> Estimate:
    """What the change from `old` to `new` would gain, had it ended at the optimum. `ends` (B,) sums their rewards.

    That is four times the bulge of the reward half way between them. Its noise cancels path by path.
    """
    if old.given is not None:
        return Estimate(math.inf, 0.0, 0)
    middle = mixture(new, {new.field: 0.5, old.field: 0.5}, noise, new.model.factors(noise)).total(new.model)
    bulge = Tally().add(4 * team.gather(middle) - 2 * ends).estimate()
    return replace(bulge, mean=abs(bulge.mean)) if math.isfinite(bulge.mean) else Estimate(math.inf, 0.0, 0)
