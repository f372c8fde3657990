"""How a new policy compares with the run's others, on the validation paths."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.bank import Recurrent
from ...model.noise import Noise
from ...simulation.evaluation import Estimate, Tally
from ...simulation.policy import Episode
from ...team import Team
from .field.field import Field
from .policy import FieldPolicy, mixture
from .state import Iterate, Probes

_RUINOUS, _HARMFUL, _HELPFUL = (
    0.15,
    0.003,
    0.01,
)  # of the gain; a ruinous step is taken back
_MOST_DOUBT, _TIE = 0.1, 2e-4  # of the gain: how far behind the best a newer policy may seem, by noise and without
_PROBES, _PROBE_TIMES = 128, 16  # paths and times at which values are compared


class Judgement(NamedTuple):
    accepted: bool  # the run goes on from the new policy
    best: bool  # and it is the one to return
    harmful: bool
    helpful: bool


def judge(step: Estimate, lead: Estimate, scale: float, *, may_reject: bool, unproven: bool = False) -> Judgement:
    """From the new policy's gains over the last one and over the best one.

    If it is `unproven`, it must lead the best by a standard error.
    """
    # The paper proves that no exact step loses reward, so a clear loss is a numerical failure. A few ruined
    # paths inflate the standard error along with the loss, hence the cap.
    loss = -step.mean - min(2 * step.stderr, max(abs(step.mean) / 2, scale))
    accepted = math.isfinite(step.mean) and not (may_reject and loss > _RUINOUS * scale)
    # A later field has seen more data, so it wins unless it is clearly worse.
    needed = lead.stderr if unproven else -min(2 * lead.stderr, _MOST_DOUBT * scale) - _TIE * scale
    best = accepted and lead.mean >= needed
    return Judgement(accepted, best, loss > _HARMFUL * scale, step.mean > 4 * step.stderr + _HELPFUL * scale)


def probes_of(episode: Episode, paths: int) -> Probes:
    """A few points, on its first `paths` paths, at which values are compared."""
    steps, first = len(episode.context), slice(min(paths, _PROBES))
    k = torch.arange(0, steps, max(1, steps // _PROBE_TIMES), device=episode.context.device)
    return Probes(k, episode.paths.x[k, first], episode.context[k, first])


def change(new: Iterate, before: Field, scale: float, team: Team) -> float:
    """The paper's sup over t of E|vⁿ − vⁿ⁻¹|² along the new policy's paths, over the value's squared scale."""
    k, x, context = new.probes
    after = team.gather(new.policy.field(x, context, k).value.T).double()
    if isinstance(before.memory, Recurrent):  # it is trained, so each field has its own
        paths = new.paths.select(slice(x.shape[1]))
        context = before.context(paths.dw, paths.s[:-1], paths.past)[k]
    size, squares = float(after.var()) + scale**2, (after - team.gather(before(x, context, k).value.T)).square()
    return float(squares.mean(0).max()) / size if size else 0.0


def movement(new: FieldPolicy, old: FieldPolicy, ends: Tensor, noise: Noise, team: Team) -> Estimate:
    """What the change from `old` to `new` would gain, had it ended at the optimum. `ends` (B,) sums their rewards.

    That is four times the bulge of the reward half way between them. Its noise cancels path by path.
    """
    if old.given is not None:
        return Estimate(math.inf, 0.0, 0)
    middle = mixture(new, {new.field: 0.5, old.field: 0.5}, noise, new.model.factors(noise)).total(new.model)
    bulge = Tally().add(4 * team.gather(middle) - 2 * ends).estimate()
    return replace(bulge, mean=abs(bulge.mean)) if math.isfinite(bulge.mean) else Estimate(math.inf, 0.0, 0)
