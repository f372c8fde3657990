"""A problem with a risk measure, as one without. No method needs to know."""

import copy
from functools import partial

import torch
from torch import Tensor

from ..problem import Problem, has_constraints, has_transition, names_of, risk_of, scenarios_of, step_size
from ..risk import best_threshold
from .dynamics import Euler, News
from .noise import Stream
from .view import Model

_PATHS = 512


class AtRisk(Problem):
    """Its last state is what has been earned, less the threshold c; for a measure of G, it is −c alone.

    A path's reward is c + u(R − c). In training c is drawn with a `spread` about `threshold`, so that the policy
    knows every c nearby; afterwards the best one is fixed.
    """

    def __init__(self, plain: Problem, threshold: float = 0.0, spread: float = 0.0) -> None:
        sizes = plain.steps, plain.state_dim + 1, plain.common_dim, plain.private_dim
        super().__init__(plain.horizon, *sizes, plain.controls, None)
        risk = risk_of(plain)
        assert risk is not None
        self.plain, self.risk, self.threshold, self.spread, self.dt = plain, risk, threshold, spread, step_size(plain)
        self._deepshjb_scenarios = scenarios_of(plain)
        self.state_names = [*names_of(plain, "state", plain.state_dim), "earned less the threshold"]
        self.control_names, self.factor_names = (
            getattr(plain, f"{kind}_names", None) for kind in ("control", "factor")
        )
        if has_constraints(plain):
            self.__class__ = _WithinLimits

    def initial_state(self, z: Tensor) -> Tensor:
        start = self.plain.initial_state(z[:, :-1].contiguous()).to(z.dtype)
        return torch.cat([start, self.spread * z[:, -1:] - self.threshold], -1)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.plain.factors(t, w)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        plain, (x, surplus) = self.plain, x.tensor_split([-1], -1)
        if self.risk.of == "total":
            surplus = surplus + self.dt * plain.running_reward(t, x, a, s)[..., None].to(x.dtype)
        step = plain.transition if has_transition(plain) else partial(Euler(plain).step, plain)
        after = step(t, x, a, s, news)  # type: ignore[operator]
        return torch.cat([after.to(x.dtype), surplus], -1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        threshold = -x[..., -1] * (t[..., 0] < self.dt / 2) / self.dt
        return threshold if self.risk.of == "total" else threshold + self.plain.running_reward(t, x[..., :-1], a, s)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return self.risk.utility(self.measured(x, s))

    def measured(self, x: Tensor, s: Tensor) -> Tensor:
        """R − c (...), at the last state."""
        return x[..., -1] + self.plain.terminal_reward(x[..., :-1], s)


class _WithinLimits(AtRisk):
    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return self.plain.constraints(t, x[..., :-1], a, s)  # type: ignore[operator]


def with_risk(model: Model, a: Tensor, *, concave: bool = False) -> AtRisk:
    """Its first threshold is the best for holding the control a (l,), and the spread that of what this earns."""
    problem, noise = AtRisk(model.problem), model.draw(_PATHS, Stream(a, "threshold"))
    s, x, earned = model.factors(noise), model.start(noise), a.new_zeros(_PATHS)
    for k, t in enumerate(model.times(a)[:-1, None].expand(-1, _PATHS, 1)):
        played = model.admit(t, x, a.expand(_PATHS, -1), s[k])
        earned += model.running_reward(t, x, played, s[k]) * (problem.risk.of == "total")
        x = model.step(t, x, played, s[k], News(s[k + 1], noise.dw[k], noise.dw_private[k]))
    earned += model.terminal_reward(x, s[-1])
    problem.threshold, problem.concave = best_threshold(problem.risk, earned), concave
    problem.spread = float(earned.std()) / 2 or abs(problem.threshold) / 10 or 1.0
    return problem


def at_threshold(model: Model, threshold: float, spread: float = 0.0) -> Model:
    """The same model of an `AtRisk` problem, with another start."""
    twin, problem = copy.copy(model), copy.copy(model.problem)
    problem.threshold, problem.spread = threshold, spread  # type: ignore[assignment]
    twin.problem = problem
    return twin


def plain_problem(problem: Problem) -> Problem:
    """As the user stated it."""
    return problem.plain if isinstance(problem, AtRisk) else problem


def start_of(problem: Problem) -> dict[str, list[float]]:
    """For the header of a stored run."""
    return {"threshold": [problem.threshold, problem.spread]} if isinstance(problem, AtRisk) else {}


def restore_start(problem: Problem, header: dict) -> None:
    if isinstance(problem, AtRisk):
        problem.threshold, problem.spread = header["threshold"]
