"""Whether the paths of a problem without an end are long enough, and what their length leaves in doubt."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.duration import LONGER
from ..model import Model
from ..model.noise import Noise
from ..model.rollout import Paths
from ..problem import names_of
from ..timed import cycle_weights, tail_weight, window
from .policy import Episode, Policy
from .tally import Estimate

_SHARES = 0.25, 0.5, 0.625, 0.75, 0.875, 1.0  # of the paths' length: what shorter ones would have shown
_CLEAR, _TREND = 2.5, 5.0  # standard errors that a change of the reward, and a trend in any one state, must exceed
_LASTS = 0.7  # of the change in one doubling of the time: if the next has so much, it is not dying out
_SLIGHT, _ROUNDING = 1e-3, 1e-5  # of a quantity's spread along a path, and of its size: less is no change
_BLOCKS, _WANDERS = 8, 3.0  # if it varies so many times more over all blocks of time than within one, it has not mixed
_FEWEST_CYCLES = 4  # in such a block
_GROWS = 1.2  # from one doubling of the time to the next; a random walk grows by 1.41
_NEGLIGIBLE, _FLOOR = 2e-3, 1e-6  # of the rewards' size: a doubt that needs no longer paths, and that of rounding
_AGREES = 0.005  # likewise: what the figure of paths that serve for training may be off by


class Settling(NamedTuple):
    doubt: float = 0.0  # in the reward, from the warm-up and from what is cut off
    wants_more: bool = False  # the doubt is larger than the figure's own noise
    moving: str | None = None  # what has not settled, if that matters
    growing: int = 0  # the sign of the reward, if it seems to have no limit
    needed: int = 0  # the fewest steps from which on the paths give about this figure

    def allowed_for(self, estimate: Estimate) -> Estimate:
        return replace(estimate, stderr=math.hypot(estimate.stderr, self.doubt)) if self.doubt else estimate


@torch.no_grad()
def settling_of(policy: Policy, episode: Episode, noise: Noise, *, mixing: bool = True) -> Settling:
    """Where it can stop, the doubt is the value of the paths that still run at the end."""
    model, paths = policy.model, episode.paths
    if not (model.forever and model.can_stop):
        return settling(model, paths, noise, mixing=mixing)
    last = model.steps - 1
    value = policy.values(paths, episode.context, [last])[0].nan_to_num(0.0) * model.weight(paths.t[last])[:, 0]
    doubt = float(_mean(value.abs() * paths.running[last], noise)[0])
    size, noisy = _mean(episode.reward, noise)
    return Settling(doubt, doubt > max(float(noisy), _NEGLIGIBLE * abs(float(size))))


@torch.no_grad()
def settling(model: Model, paths: Paths, noise: Noise, *, mixing: bool = True) -> Settling:
    """The figure is compared with those that the paths' first parts give, and each state is searched for a trend.

    With `mixing`, each path must also have gone to and fro many times, which only long ones can.
    """
    if not model.forever or model.can_stop:
        return Settling()
    cycles = model.steps // model.period
    t = paths.t[: model.period].repeat(model.steps // model.period, 1, 1)
    rewards = model.cycle.reward(t, *paths.points[1:], paths.news).double().unflatten(0, (cycles, -1)).sum(1)
    if not rewards.isfinite().all():
        return Settling()
    counts = [max(2, round(share * cycles)) for share in _SHARES]

    def figure(count: int) -> Tensor:
        return cycle_weights(model.problem, count).to(rewards) @ rewards[:count]

    def change(count: int) -> float:
        mean, error = _mean(figure(count) - whole, noise)
        return max(float(mean.abs() - _CLEAR * error), 0.0)

    whole = figure(cycles)
    weights = cycle_weights(model.problem, cycles).to(rewards)
    size = float(weights @ rewards.abs().mean(1))
    noisy = float(_mean(whole, noise)[1])
    columns = torch.cat([paths.x[: -1 : model.period].double(), rewards[..., None]], -1).nan_to_num(0.0, 0.0, 0.0)
    moves = _trends(columns, counts, noise) | (mixing and not model.source.is_data and _wanders(columns))
    # Where something still moves, nothing is known of the time after the paths' end.
    later = tail_weight(model.problem, cycles) * float(window(cycles, 0.5, 1).to(rewards) @ rewards.abs().mean(1))
    doubt = max(*map(change, counts[1:-1]), later * bool(moves.any()), _FLOOR * size)
    names = [*(f"the state {name}" for name in names_of(model.problem, "state", model.state_dim)), "the reward"]
    large = doubt > max(noisy, _AGREES * size) or (bool(moves.any()) and later > _AGREES * size)
    moving = names[int(moves.int().argmax()) if moves.any() else -1] if large else None
    needed = count = model.first_steps // model.period
    while count < cycles:
        needed = min(LONGER * count, cycles) if change(count) > _AGREES * size else needed
        count = LONGER * count
    wants_more = large or doubt > max(noisy, _NEGLIGIBLE * size)
    return Settling(doubt, wants_more, moving, _growth(model, rewards) * bool(moves[-1]), needed * model.period)


def _mean(values: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """Over the paths of values (B, ...), and its standard error."""
    weight = noise.weight().to(values).view(-1, *[1] * (values.ndim - 1))
    mean = (values * weight).sum(0) / weight.sum()
    return mean, ((values - mean) * weight).square().sum(0).sqrt() / weight.sum()


def _least_change(columns: Tensor) -> Tensor:
    return _SLIGHT * columns.std(0).mean(0) + _ROUNDING * columns[len(columns) // 2 :].abs().mean((0, 1))


def _trends(columns: Tensor, counts: list[int], noise: Noise) -> Tensor:
    """Which columns (n,) of (cycles, B, n) have a mean that never turns, and is not coming to rest."""
    means = torch.stack([torch.einsum("c,cbn->bn", window(n, 0.5, 1).to(columns), columns[:n]) for n in counts], 1)
    steps, errors = _mean(means.diff(dim=1), noise)
    last, error = _mean(means[:, -1] - means[:, 1], noise)
    never_turns = (steps * last.sign() >= -2 * errors).all(0)
    return never_turns & (last.abs() > (_TREND * error + _least_change(columns)).maximum(_LASTS * steps[0].abs()))


def _wanders(columns: Tensor) -> Tensor | bool:
    """Which columns (n,) of (cycles, B, n) spread ever further along a path's later half."""
    if (length := len(columns) // (2 * _BLOCKS)) < _FEWEST_CYCLES:
        return False
    late = columns[-_BLOCKS * length :]
    overall = late.var(0).mean(0)
    within = late.unflatten(0, (_BLOCKS, -1)).var(1).mean((0, 1))
    return (overall > _WANDERS * within) & (overall.sqrt() > _least_change(columns))


def _growth(model: Model, rewards: Tensor) -> int:
    """The sign of rewards (cycles, B) that grow from each doubling of the time to the next, or outgrow the discount."""
    cycles, factor = len(rewards), model.discount ** (model.period * model.dt)
    terms = rewards.mean(1) * factor ** torch.arange(cycles).to(rewards)
    spans = torch.stack([terms[cycles // (2 * n) : max(cycles // n, 1)].mean() for n in (4, 2, 1)])
    grows = (spans[1:].abs() > (_GROWS if factor == 1 else 1 - _SLIGHT) * spans[:-1].abs()).all()
    return int(spans[-1].sign() * grows)
