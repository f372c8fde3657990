"""The threshold of a risk measure. It is a start of one state, so the policy can simply be tried from several."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..methods.base import Method, State
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Noise, Stream
from ..risk import best_threshold
from ..simulation.evaluation import Tally
from ..simulation.policy import Policy, play
from ..simulation.rollout import Paths

_TRIED, _REACH = 7, 2.0  # thresholds, within so many spreads of the centre
_PATHS, _FINAL_PATHS = 384, 2048
_SPREADS = 0.1, 0.5  # of the measured reward's: the range that the threshold's spread is kept in


class Found(NamedTuple):
    threshold: float
    spread: float  # of the measured reward


def measured(problem: AtRisk, paths: Paths) -> Tensor:
    """The reward (B,) whose risk counts."""
    return problem.measured(paths.x[-1], paths.s[-1]) - paths.x[0, :, -1]


def _search(policy: Policy, noise: Noise, centre: float, width: float) -> Found:
    """The best within a `width` of the `centre`, or beyond if the rewards from there ask for it."""
    problem, count = policy.model.problem, len(noise.z)
    assert isinstance(problem, AtRisk)
    offsets = torch.linspace(-1, 1, _TRIED).to(noise.z)
    noise = noise.select(torch.arange(count, device=offsets.device).repeat(_TRIED))
    noise.z[:, -1] = -offsets.repeat_interleave(count)
    episode = play(replace(policy, model=at_threshold(policy.model, centre, width)), noise)
    pairs = zip(episode.reward.split(count), episode.martingale.split(count))
    means = torch.tensor([Tally().add(*pair).estimate().mean for pair in pairs]).nan_to_num(-torch.inf)
    best = int(means.argmax())
    rewards, threshold = measured(problem, episode.paths).split(count)[best], centre + width * float(offsets[best])
    if best in (0, _TRIED - 1):
        wanted = best_threshold(problem.risk, rewards)
        threshold = max(threshold, wanted) if best else min(threshold, wanted)
    else:  # the top of the parabola through its neighbours
        left, middle, right = means[best - 1 : best + 2]
        threshold += (
            width * float(((right - left) / (2 * middle - left - right)).nan_to_num(0.0, 0.0, 0.0)) / (_TRIED - 1)
        )
    return Found(threshold, float(rewards.std()))


def recentred(method: Method, state: State) -> State:
    """If the best threshold has left those that training draws, draw them about it, and go on."""
    problem, number = method.model.problem, len(state.history)
    if not isinstance(problem, AtRisk) or (method.saves_midway and state.outcome is None and number % 4):
        return state
    noise = method.model.draw(_PATHS, Stream(method.like, method.seed, "threshold"), "validation")
    found = Found(
        *method.team.follow_first(
            method.like.new_tensor(_search(state.best.policy, noise, problem.threshold, _REACH * problem.spread))
        ).tolist()
    )
    moved = abs(found.threshold - problem.threshold)
    spread = max(min(problem.spread, _SPREADS[1] * found.spread), _SPREADS[0] * found.spread, moved, problem.spread / 4)
    if moved <= problem.spread and problem.spread / 2 <= spread <= 2 * problem.spread:
        return state
    problem.threshold, problem.spread = found.threshold, spread
    return replace(method.read_state(*state.pack()), outcome=None)


def final_threshold(policy: Policy, seed: int) -> float:
    problem = policy.model.problem
    assert isinstance(problem, AtRisk)
    noise = policy.model.draw(_FINAL_PATHS, Stream(policy.like, seed, "last threshold"), "validation")
    return _search(policy, noise, problem.threshold, 1.5 * problem.spread).threshold
