"""A problem with a risk measure, as one without. No method needs to know."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..controls import cover
from ..problem import (
    Description,
    Problem,
    has_constraints,
    has_transition,
    names_of,
    outcome,
    risk_of,
    scenarios_of,
    stated,
    step_size,
)
from ..risk import Risk, best_threshold, best_thresholds, spread_of
from ..timed import timed
from .dynamics import Euler
from .noise import News, Noise, Stream
from .region import in_region, region_of
from .rollout import Paths, hold
from .view import Model

_PATHS = 512  # that give the first threshold and its spread
_BLURS = 8  # values of the noise on each path, one from each stratum


class AtRisk(Problem):
    """Its last state is what has been earned, less the threshold c; for a measure of G, it is −c alone.

    A path's reward is c + u(R − c). In training c is drawn with a `spread` about `threshold`, so that the policy
    knows every c nearby. Afterwards the best one is fixed, and the measure itself takes c + `shift`, which is the best
    threshold for what the policy then earns.
    """

    def __init__(self, plain: Problem, threshold: float = 0.0, spread: float = 0.0, shift: float = 0.0) -> None:
        plain = timed(plain)
        sizes = plain.steps, plain.state_dim + 1, plain.common_dim, plain.private_dim
        super().__init__(plain.horizon, *sizes, plain.controls, None)
        risk = risk_of(plain)
        assert risk is not None
        self.plain = plain
        self.risk = risk
        self.threshold = threshold
        self.spread = spread
        self.dt = step_size(plain)
        self._description, self.shift = Description(scenarios_of(plain)), shift
        self.state_names = [*names_of(plain, "state", plain.state_dim), "earned less the threshold"]
        self.control_names, self.factor_names = (
            getattr(stated(plain), f"{kind}_names", None) for kind in ("control", "factor")
        )
        if has_constraints(plain):
            self.__class__ = _WithinLimits

    def initial_state(self, z: Tensor) -> Tensor:
        start = self.plain.initial_state(z[:, :-1].contiguous()).to(z.dtype)
        return torch.cat([start, self.spread * z[:, -1:] - self.threshold], -1)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.plain.factors(t, w)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Any:
        plain, (x, surplus) = self.plain, x.tensor_split([-1], -1)
        if self.risk.of == "total":
            surplus = surplus + self.dt * plain.running_reward(t, x, a, s)[..., None].to(x.dtype)
        step = plain.transition if has_transition(plain) else partial(Euler(plain).step, plain)
        after, reward = outcome(step(t, x, a, s, news))  # type: ignore[operator]
        if reward is not None and self.risk.of == "total":
            surplus, reward = surplus + reward[..., None].to(x.dtype), None
        after = torch.cat([after.to(x.dtype), surplus], -1)
        return after if reward is None else (after, reward)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        threshold = -x[..., -1] * (t[..., 0] < self.dt / 2) / self.dt
        return threshold if self.risk.of == "total" else threshold + self.plain.running_reward(t, x[..., :-1], a, s)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return self.shift + self.risk.utility(self.measured(x, s) - self.shift)

    def measured(self, x: Tensor, s: Tensor) -> Tensor:
        """R − c (...), at the last state."""
        return x[..., -1] + self.plain.terminal_reward(x[..., :-1], s)

    def parts(self, model: Model, paths: Paths, dtype: torch.dtype = torch.float64) -> Tensor:
        """(2, B): what each path earns outside the utility, and its `measured` surplus.

        They are kept apart because the utility of a ruinous path is so large that a sum with it keeps no other digit.
        """
        running = model.reward(*paths.points, paths.news).sum(0, dtype=dtype)
        return torch.stack([running, self.measured(paths.x[-1], paths.s[-1]).to(dtype)])

    def at_best_shift(self, parts: Tensor, weights: Tensor, rounds: int = 10) -> tuple[Tensor, Tensor]:
        """The rewards (..., B) under the best shift for their `parts` (2, ..., B), and that shift (..., 1)."""
        (running, surplus), weights = parts, weights.to(parts)
        shift = best_thresholds(self.risk, surplus.detach().nan_to_num(0.0, 0.0, 0.0), weights / weights.sum(), rounds)
        return running + shift + self.risk.utility(surplus - shift), shift

    def blurred(self, running: Tensor, surplus: Tensor, weights: Tensor, blur: Tensor) -> Tensor:
        """Those rewards (B,), if each surplus had Gaussian noise of the share `blur` () of their spread.

        A good policy steers many paths onto the threshold, where a utility may have a kink. Unblurred, rounding picks
        which of them count as the worst, so the gradient is mostly noise and the threshold stays where it is.
        """
        paths = len(surplus)
        if not self.risk._is_smooth:
            strata = torch.arange(_BLURS * paths, dtype=torch.float64, device=surplus.device) + 0.5
            noise = torch.special.ndtri(strata / len(strata)).to(surplus)
            width = blur * surplus.detach().nan_to_num(0.0, 0.0, 0.0).std()
            running, surplus, weights = (v.repeat(_BLURS) for v in (running, surplus, weights))
            surplus = surplus + width * noise
        return self.at_best_shift(torch.stack([running, surplus]), weights, rounds=3)[0].view(-1, paths).mean(0)


class _WithinLimits(AtRisk):
    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return self.plain.constraints(t, x[..., :-1], a, s)  # type: ignore[operator]


def with_risk(model: Model, a: Tensor, *, concave: bool = False) -> AtRisk:
    """Its first threshold is the best for holding the control a (l,), and the spread that of what this earns."""
    problem = AtRisk(model.problem)
    noise = model.draw(_PATHS, Stream(a, "threshold"))
    earned = _earned(model, problem.risk, a.expand(_PATHS, -1), noise)
    weight = noise.weight()
    problem.threshold, problem.concave = best_threshold(problem.risk, earned, weight), concave
    problem.spread = spread_of(earned, weight) / 2 or abs(problem.threshold) / 10
    if not problem.spread:  # it earns nothing, so other controls must show the unit of money
        others = torch.lerp(a, cover(model.controls, _PATHS, a), 0.1)
        problem.spread = spread_of(_earned(model, problem.risk, others, noise), weight) / 2 or 1.0
    return problem


def _earned(model: Model, risk: Risk, a: Tensor, noise: Noise) -> Tensor:
    """The reward (B,) that the risk is of, under constant controls (B, l)."""
    rewards = hold(model, a, noise).rewards(model)
    return rewards.sum(0) if risk.of == "total" else rewards[-1]


def at_threshold(model: Model, threshold: float, spread: float = 0.0, shift: float = 0.0) -> Model:
    """The same model of an `AtRisk` problem, with another start."""
    clone, problem = copy.copy(model), copy.copy(model.problem)
    problem.threshold, problem.spread, problem.shift = threshold, spread, shift  # type: ignore[assignment]
    clone.problem = problem
    return clone


def plain_problem(problem: Problem) -> Problem:
    """Without the state of a risk measure."""
    return problem.plain if isinstance(problem, AtRisk) else problem


def users_problem(problem: Problem) -> Problem:
    """As the user stated it."""
    return stated(plain_problem(problem))


def variant_of(model: Model) -> dict[str, Any]:
    """How a policy's model differs from its run's first one, for the header of a stored run."""
    problem, found = model.problem, dict[str, Any](region=region_of(model))
    if isinstance(problem, AtRisk):
        found["threshold"] = [problem.threshold, problem.spread, problem.shift]
    return found | {"steps": model.steps}


def as_variant(model: Model, header: dict[str, Any], like: Tensor) -> Model:
    """The inverse of `variant_of`."""
    model = in_region(model.lasting(header.get("steps", model.steps)), header.get("region"), like)
    return at_threshold(model, *header["threshold"]) if isinstance(model.problem, AtRisk) else model
