"""The paths on which all policies of a run are compared."""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import Checked
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Noise, Stream
from ..risk import spread_of
from ..team import Team
from .evaluation import complaint_of
from .long_run import PATHS
from .policy import Constant, Episode, Policy, play
from .start import Neighbour, Start
from .tally import Estimate, Tally
from .variates import variate

_BLOCK = 64  # paths; every score begins with the same ones
_SCENARIOS = 512  # runs of the validation scenarios, in every score
_PROBES, _PROBE_TIMES = 128, 6  # paths and times at which values are compared
_LEAST_GAIN = 0.01  # of the spread of the baseline's reward: with nothing to gain, errors still need a scale
_ULPS = 100  # the rounding of a sum of rewards, in units of the last place
_ROUNDING = 1e-5  # of its size, in case it has no spread


@dataclass(frozen=True)
class Score:
    """A policy, and how it did on the first so many validation paths."""

    policy: Policy
    noise: Noise = field(repr=False)
    episode: Episode = field(repr=False)

    @cached_property
    def reward(self) -> Estimate:
        return self._estimate(self.episode.reward, self.episode.martingale)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.reward.mean)

    @cached_property
    def size(self) -> float:
        """The reward, if no step's loss made up for another's gain."""
        return float(self.episode.paths.rewards(self.policy.model).abs().sum(0).mean().nan_to_num(0.0))

    @property
    def rounding(self) -> float:
        """Rewards that differ by less may differ by rounding alone."""
        return _ULPS * torch.finfo(self.policy.like.dtype).eps * self.size

    @cached_property
    def breaks_limits(self) -> bool:
        return complaint_of(self.policy.model, self.episode.paths, self.noise) is not None

    def first(self, count: int) -> "Score":
        """On fewer paths."""
        (paths, context, reward, martingale), few = self.episode, slice(count)
        episode = Episode(paths.select(few), context[:, few], reward[few], martingale[few])
        return self if count >= len(reward) else Score(self.policy, self.noise.select(few), episode)

    def at_best_threshold(self) -> "Score":
        """Of its risk measure, if it has one."""
        if not isinstance(problem := self.policy.model.problem, AtRisk):
            return self
        reward, shift = problem.at_best_shift(problem.parts(self.policy.model, self.episode.paths), self.noise.weight())
        policy = replace(self.policy, model=at_threshold(self.policy.model, problem.threshold, 0.0, float(shift)))
        return Score(policy, self.noise, self.episode._replace(reward=reward))

    def gain_over(self, other: "Score") -> Estimate:
        """On the paths that both have."""
        ours = self.episode
        theirs = other.episode
        both = slice(min(len(self.noise.z), len(other.noise.z)))
        return self._estimate(ours.reward[both] - theirs.reward[both], ours.martingale[both] - theirs.martingale[both])

    @cached_property
    def start_values(self) -> Tensor:
        """What the policy itself says that each path (B,) is worth."""
        return self.policy.values(self.episode.paths, self.episode.context, [0])[0].double()

    @cached_property
    def overstatement(self) -> Estimate:
        """By how much those values exceed what it earns."""
        return self._estimate(self.start_values - self.episode.reward, -self.episode.martingale)

    def unexplained(self) -> float:
        """The share of the reward's variance that is left in the BSDE's residual."""
        reward, weight = self.episode.reward, self.noise.weight()
        spread = spread_of(reward, weight)
        residual = reward - self.episode.martingale - self.start_values.nan_to_num(0)
        return (spread_of(residual, weight) / spread) ** 2 if spread > 1e-6 * abs(self.reward.mean) else 0.0

    def change_from(self, old: Policy, scale: float) -> float:
        """The paper's sup over t of E|vⁿ − vⁿ⁻¹|² along these paths, over the value's squared scale."""
        paths, context = self.episode.paths.select(slice(_PROBES)), self.episode.context[:, :_PROBES]
        steps = list(range(0, len(paths.t), math.ceil(len(paths.t) / _PROBE_TIMES)))
        new = self.policy.values(paths, context, steps).double()
        weight = self.noise.weight()[:_PROBES].double()
        before = old.values(paths, old.context(paths.dw, paths.s[:-1], paths.past), steps).nan_to_num(0.0)
        size = spread_of(new.flatten(), weight.repeat(len(steps))) ** 2 + scale**2
        return float(((new - before).square() @ weight).max() / weight.sum()) / size if size else 0.0

    def _estimate(self, values: Tensor, martingale: Tensor) -> Estimate:
        noise = self.noise.select(slice(len(values)))
        return Tally().add(values, variate(values, martingale, noise, self.policy.model.dt), noise).estimate()


class Validation:
    """The paths are the same on every rank, and so are the scores."""

    by_reward = False  # see `Method.judges_by_reward`
    neighbour: Neighbour | None = None

    def __init__(self, checked: Checked, seed: int, start: Start | None = None) -> None:
        self.like, self.seed, self.start = checked.initial_control, seed, start
        self.begin(checked)

    def begin(self, checked: Checked) -> None:
        """Again, if a problem without an end gets longer paths."""
        self.checked, self.model = checked, checked.model
        self._blocks: list[Noise] = []
        self.seconds = 0.0  # that the last score took
        self._last: Score | None = None
        self._baselines: dict[int, Score] = {}
        self._start: Score | None = None
        vars(self).pop("_scenarios", None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy draws its paths again."""
        return vars(self) | {
            "_blocks": [],
            "_last": None,
            "_baselines": {},
            "start": None,
            "_start": None,
            "neighbour": None,
        }

    def noise(self, paths: int) -> Noise:
        """About so many. Scenarios come in groups, so that their standard errors allow for repeats and overlaps."""
        if self.model.source.is_data:
            return self._scenarios
        paths, block = self.model.at_most(paths), self.model.at_most(_BLOCK)
        while len(self._blocks) * block < paths:
            stream = Stream(self.like, self.seed, "validation", len(self._blocks))
            self._blocks.append(self.model.draw(block, stream, "validation"))
        noise = Noise.joined(*self._blocks[: math.ceil(paths / block)])
        return noise.select(slice(2 if self.is_deterministic else paths))

    @cached_property
    def _scenarios(self) -> Noise:
        stream = Stream(self.like, self.seed, "validation")
        count = self.model.at_most(_SCENARIOS // (4 if self.model.forever else 1))  # long windows overlap more
        count = min(count, PATHS) if self.model.is_long else count
        return Noise.joined(*self.model.source.fresh(count, count, stream, "validation"))

    @cached_property
    def is_deterministic(self) -> bool:
        return self.model.is_deterministic(self.like)

    def score(self, policy: Policy, paths: int) -> Score:
        """The last one is kept, since a method often asks for it just before the solver does."""
        noise = self.noise(paths)
        if not (self._last and self._last.policy is policy and len(self._last.noise.z) == len(noise.z)):
            before, episode = time.perf_counter(), play(policy, noise)
            self.seconds = time.perf_counter() - before
            reward, martingale = Team.current().follow_first(torch.stack([episode.reward, episode.martingale]))
            self._last = Score(policy, noise, episode._replace(reward=reward, martingale=martingale))
        return self._last

    def keep(self, score: Score | None) -> None:
        """As the last one."""
        self._last = score

    def fair_score(self, policy: Policy, paths: int) -> Score:
        """With a risk measure, the policy starts from its own threshold, and is measured with the best one."""
        if isinstance(problem := policy.model.problem, AtRisk) and (problem.spread or problem.shift):
            policy = replace(policy, model=at_threshold(policy.model, problem.threshold))
        return self.score(policy, paths).at_best_threshold()

    def baseline(self, paths: int) -> Score:
        """Of the best constant control."""
        if paths not in self._baselines:
            last, seconds = self._last, self.seconds
            constant = Constant(self.model, self.checked.baseline_control, self.checked.factors)
            policy = last.policy if last and constant.equals(last.policy) else constant  # `score` has kept that one
            self._baselines[paths] = self.fair_score(policy, paths)
            self._last, self.seconds = last, seconds
        return self._baselines[paths]

    def start_score(self, paths: int) -> Score | None:
        """Of what the run started from, if the user gave that. Its `policy` only stands for the model."""
        noise, problem = self.noise(paths), self.model.problem
        if self.start and not (self._start and len(self._start.noise.z) >= len(noise.z)):
            model = at_threshold(self.model, problem.threshold) if isinstance(problem, AtRisk) else self.model
            played = self.start.paths(model, noise)
            episode = Episode(played, played.s[:-1], reward := played.total(model), 0 * reward)
            self._start = Score(Constant(model, self.like, self.checked.factors), noise, episode).at_best_threshold()
        return self._start and self._start.first(len(noise.z))

    def behind_start(self, score: Score) -> float:
        """How much less than the start a policy surely earns."""
        if (start := self.start_score(len(score.noise.z))) is None or start.breaks_limits:
            return 0.0
        lead = Tally().add(start.episode.reward - score.episode.reward, None, score.noise).estimate()
        return max(lead.mean - 2 * lead.stderr, 0.0) if math.isfinite(lead.mean) else 0.0

    def scale(self, best: Score) -> float:
        """Of what can be won, which all tolerances are shares of: the gain over the best constant control."""
        baseline = self.baseline(len(best.noise.z))
        gain, reward = abs(best.gain_over(baseline).mean), baseline.episode.reward
        gain = gain if math.isfinite(gain) else 0.0
        floors = _LEAST_GAIN * spread_of(reward, baseline.noise.weight()), _ROUNDING * abs(baseline.reward.mean)
        scale = max(gain, *floors) or 1e-300
        # A constant control can be ruinous, as where a stock drifts off for ever. Beside it any policy would look good.
        capped = self.model.forever or self.by_reward
        least = _LEAST_GAIN * scale
        return min(scale, max(abs(best.reward.mean), min(least, best.size or least))) if capped else scale
