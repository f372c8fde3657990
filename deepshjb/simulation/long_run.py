"""Whether the paths of a problem without an end are long enough, and what their length leaves in doubt."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.noise import Noise
from ..problem import names_of
from ..timed import tail_weight, window
from .cycles import Repeated
from .policy import Episode, Policy
from .tally import Estimate, Tally

_CLEAR, _LARGE = 4.0, 0.1  # a state still moves if it changes by so many standard errors, and this share of its spread
_GROWS = 1.1  # from the third quarter of the paths to the last; a random walk grows by 1.18
_NEGLIGIBLE = 1e-4  # of the reward: if the last quarter earns less, the discount has ended the problem


class Settling(NamedTuple):
    doubt: float = 0.0  # in the reward, from the warm-up and from what is cut off
    moving: bool = False  # the law of the states still changes, at a time that matters
    growing: str | None = None  # the name of something that seems to grow without bound

    def allowed_for(self, estimate: Estimate) -> Estimate:
        return replace(estimate, stderr=math.hypot(estimate.stderr, self.doubt)) if self.doubt else estimate


@torch.no_grad()
def settling(policy: Policy, episode: Episode, noise: Noise) -> Settling:
    """The third quarter of the paths is compared with the last. A change between them would go on afterwards."""
    model, paths = policy.model, episode.paths
    if not model.forever:
        return Settling()
    if model.can_stop:
        last = model.steps - 1
        value = policy.values(paths, episode.context, [last])[0].nan_to_num(0.0) * model.weight(paths.t[last])[:, 0]
        return Settling(Tally().add(value.abs() * paths.running[last], None, noise).estimate().mean)
    cycles, weighted = model.steps // model.period, paths.rewards(model)[:-1].abs().sum(1, dtype=torch.float64)
    if weighted[3 * model.steps // 4 :].sum() <= _NEGLIGIBLE * weighted.sum():
        return Settling()
    third, fourth = (window(cycles, start, start + 0.25).to(episode.reward) for start in (0.5, 0.75))
    t = paths.t[: model.period].repeat(cycles, 1, 1)
    rewards = model.cycle.reward(t, *paths.points[1:], paths.news).double().unflatten(0, (cycles, -1)).sum(1)
    luck = policy.increments(paths, episode.context) @ (fourth - third) if isinstance(policy, Repeated) else None
    drift = Tally().add((fourth - third) @ rewards, luck, noise).estimate()
    doubt = max(abs(drift.mean) - 2 * drift.stderr, 0.0) * tail_weight(model.problem, cycles)

    values = torch.cat([paths.x[: -1 : model.period].double(), rewards[..., None]], -1)
    centred = (values - values.mean((0, 1))) / values.std((0, 1)).clamp(min=1e-300)
    moves = _clear_change(centred, fourth - third, noise) | _clear_change(centred.abs(), fourth - third, noise)
    distance = (values - values[:1]).abs()
    before, after = (torch.einsum("c,cbn->n", weights, distance) for weights in (third, fourth))
    grows = (moves & (after > _GROWS * before)).nonzero()[:, 0].tolist()
    names = [*(f"the state {name}" for name in names_of(model.problem, "state", model.state_dim)), "the reward"]
    return Settling(doubt, bool(moves.any()), names[grows[0]] if grows else None)


def _clear_change(values: Tensor, weights: Tensor, noise: Noise) -> Tensor:
    """For each column (n,) of values (cycles, B, n) in units of their spread, by the weights (cycles,)."""
    changes = torch.einsum("c,cbn->bn", weights, values) * noise.weight()[:, None]
    size = changes.mean(0).abs()
    return (size > _LARGE) & (size > _CLEAR * changes.std(0) / len(changes) ** 0.5)
