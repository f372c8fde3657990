"""What a method is told of its model, and revised as it learns: a risk measure's threshold, and the trust region."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..methods.base import Method
from ..model import Model
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Noise
from ..model.region import binds, wider
from ..risk import best_threshold, spread_of
from ..simulation.policy import Policy, play
from ..simulation.tally import Tally
from .contest import Entry

_TRIED, _REACH = 7, 2.0  # thresholds, within so many spreads of the centre
_PATHS = 384  # on which each threshold is tried
_SPREADS = 0.1, 0.5  # of the measured reward's: the range that the threshold's spread is kept in


class Found(NamedTuple):
    threshold: float
    spread: float  # of the measured reward


def best_start(policy: Policy, noise: Noise, reach: float) -> Found:
    """The threshold is the start of one state, so the policy can simply be tried from several.

    This is the best within `reach` spreads of the centre, or beyond if the rewards from there ask for it.
    """
    problem, count = policy.model.problem, len(noise.z)
    assert isinstance(problem, AtRisk)
    offsets = torch.linspace(-1, 1, _TRIED).to(noise.z)
    centre = problem.threshold
    width = reach * problem.spread
    copies = noise.select(torch.arange(count, device=offsets.device).repeat(_TRIED))
    copies.z[:, -1] = -offsets.repeat_interleave(count)
    paths, _, reward, martingale = play(replace(policy, model=at_threshold(policy.model, centre, width)), copies)
    pairs = zip(reward.split(count), martingale.split(count))
    means = torch.tensor([Tally().add(*pair, noise).estimate().mean for pair in pairs]).nan_to_num(-torch.inf)
    best = int(means.argmax())
    rewards = (problem.measured(paths.x[-1], paths.s[-1]) - paths.x[0, :, -1]).split(count)[best]
    threshold = centre + width * float(offsets[best])
    if best in (0, _TRIED - 1):
        wanted = best_threshold(problem.risk, rewards, noise.weight())
        threshold = max(threshold, wanted) if best else min(threshold, wanted)
    else:  # the top of the parabola through its neighbours
        left, middle, right = means[best - 1 : best + 2]
        threshold += width * float(((right - left) / (2 * middle - left - right)).nan_to_num(0, 0, 0)) / (_TRIED - 1)
    return Found(threshold, spread_of(rewards, noise.weight()))


def revised(entry: Entry, *, ending: bool) -> Entry:
    """The entry in another model, if its policy shows that it needs one. It then has not ended."""
    method, state = entry.method, entry.state
    assert state is not None
    model, problem = state.policy.model, state.policy.model.problem
    if model.is_narrowed and method.team.agree(
        bool(binds(model, played := method.score(state.policy).episode.paths.a).any())
    ):
        method = _in_model(method, wider(model, played))
        return replace(entry, method=method, state=method.first_state(), left=torch.inf, ended=None)
    if (
        not isinstance(problem, AtRisk)
        or not problem.spread
        or (method.saves_midway and not ending and state.iterations % 4)
    ):
        return entry
    found = method.team.agree(best_start(state.policy, method.validation.noise(_PATHS), _REACH))
    moved = abs(found.threshold - problem.threshold)
    spread = max(min(problem.spread, _SPREADS[1] * found.spread), _SPREADS[0] * found.spread, moved, problem.spread / 4)
    if moved <= problem.spread and problem.spread / 2 <= spread <= 2 * problem.spread:
        return entry
    method = _in_model(method, at_threshold(model, found.threshold, spread))
    return replace(entry, method=method, state=method.read_state(*state.pack()), left=torch.inf, ended=None)


def _in_model(method: Method, model: Model) -> Method:
    return type(method)(replace(method.checked, model=model), method.settings, method.validation, method.manifest())
