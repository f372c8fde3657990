"""What the simulation, the labels, the certificate and the queries know of a problem."""

import copy
import math
from collections.abc import Collection

import torch
from torch import Tensor

from ..calendar import Calendar
from ..controls import ControlSet
from ..engine import Engine
from ..errors import show
from ..problem import (
    Problem,
    can_stop,
    discount_of,
    grid,
    has_best_control,
    has_constraints,
    has_transition,
    is_forever,
    scenarios_of,
    stated,
    step_size,
)
from ..scenarios import Scenarios
from ..timed import LONG, Timed, cycle_weights, first_steps, timed
from .argmax import numerical_argmax
from .dynamics import Euler, Transition
from .horizon import horizon_of
from .limits import Limits, Rows
from .noise import News, Noise, Stream
from .observed import Inverse
from .smoothing import smoothed
from .sources import Observed, Part, Recorded, Source, source_of

_POINTS, _FEWEST = 2**18, 16  # in the long paths that are simulated at once; and paths, however long


class Model:
    """Arrays may have any leading axes: t (..., 1), x and p (..., d), a (..., l), s (..., k)."""

    def __init__(self, problem: Problem, like: Tensor, rows: Rows = Rows(), source: Source | None = None) -> None:  # noqa: B008
        """`problem` has the dtype and device of `like`."""
        problem = timed(problem)
        self.source = source or source_of(problem, like)
        self.horizon = horizon_of(problem)
        self.forever = is_forever(problem)
        self.discount = discount_of(problem)
        self.period, self._like = stated(problem).steps, like.new_empty(0)
        self.dynamics = Transition(problem, self.source, like) if has_transition(problem) else Euler(problem)
        self.limits = Limits(problem, problem.controls, like, rows) if has_constraints(problem) else None
        self.problem, self.controls, self.can_stop = problem, problem.controls, can_stop(problem)
        self.steps, self.dt = problem.steps, step_size(problem)
        self.state_dim, self.common_dim, self.private_dim = problem.state_dim, problem.common_dim, problem.private_dim
        self.calendar = Calendar.of(scenarios_of(problem), self.period if self.forever else None)
        self._traced = problem  # a risk measure's threshold changes `problem`, but no step
        self.engine = Engine("the engine has not been tried on this problem")  # see `checks.engine`

    @property
    def key(self) -> tuple:
        """All that a traced step takes from the model. See `Engine`."""
        return self._traced, self.controls, self.limits

    @property
    def is_euler(self) -> bool:
        """Whether the state follows the paper's equation."""
        return not isinstance(self.dynamics, Transition)

    @property
    def is_classical(self) -> bool:
        """Whether the paper covers the problem, so that `best_control` applies."""
        return self.is_euler and self.limits is None

    @property
    def is_narrowed(self) -> bool:
        """Whether `controls` is a trust region inside the problem's own set."""
        return self.controls is not self.problem.controls

    @property
    def runs_on_rows(self) -> bool:
        """Whether a deployed policy is given only rows of the factors, and never W."""
        return self.forever or self.source.is_data

    def is_deterministic(self, like: Tensor) -> bool:
        """Whether all paths are the same."""
        if self.common_dim or self.private_dim or self.source.is_data:
            return False
        return not self.start(self.short.draw(64, Stream(like, "starts"))).diff(dim=0).any()

    def smoothed(self, jumping: Collection[str], x_unit: Tensor) -> "Model":
        """The same model, but the named methods report a secant as their slope in x."""
        clone = copy.copy(self)
        if jumping:
            clone.problem = clone._traced = smoothed(self.problem, jumping, x_unit, pays=self.pays)
        return clone

    def on(self, scenarios: Scenarios, like: Tensor, inverse: Inverse | None = None) -> "Model":
        """The same model, on scenarios that no choice has seen. If it has a W, the `inverse` may recover that."""
        if self.common_dim:
            return self.with_source(Observed(self.problem, scenarios, like, inverse))
        return self.with_source(Recorded(self.problem, scenarios, like, unseen=True))

    def within(self, controls: ControlSet, like: Tensor, rows: Rows | None = None) -> "Model":
        """The same model, with another set of controls, and perhaps with more knowledge of its limits."""
        clone = copy.copy(self)
        clone.controls = controls
        clone.limits = self.limits and Limits(self.problem, controls, like, rows or self.limits.rows)
        return clone

    def with_tails(self, rare: bool = True) -> "Model":
        """The same model, on paths that do or do not look for rare events."""
        return self.with_source(self.source.with_tails(rare))

    def with_source(self, source: Source) -> "Model":
        clone = copy.copy(self)
        clone.source = source
        return clone

    # The length of paths. A problem that ends has only its own, so each of these then gives the model itself.

    def lasting(self, steps: int, *, tail: bool = True) -> "Model":
        """On paths of so many steps. With a `tail`, a path's reward stands for all time; else it is the plain sum."""
        if not self.forever:
            return self
        clone, plain, like = copy.copy(self), stated(self.problem), self._like
        weights = cycle_weights(plain, steps // self.period).to(like) if tail else None
        clone.problem = clone._traced = problem = Timed(plain, steps, weights)
        clone.steps = steps
        clone.source = self.source.for_problem(problem, rounds=tail and steps > self.first_steps)
        clone.dynamics = Euler(problem) if self.is_euler else Transition(problem, clone.source, like)
        vars(clone.dynamics)["pays"] = self.pays  # the data may be too short to try it on so many steps
        return clone.within(self.controls, like)

    def whole_cycles(self, steps: float) -> int:
        """The fewest steps from so many on that make them."""
        return math.ceil(steps / self.period) * self.period

    @property
    def first_steps(self) -> int:
        return first_steps(stated(self.problem))

    @property
    def is_long(self) -> bool:
        """Whether its paths are so long that only a few fit."""
        return self.forever and self.steps > (
            self.first_steps if self.source.is_data else max(2 * LONG, self.first_steps)
        )

    @property
    def short(self) -> "Model":
        """On paths of which many fit. On data, they are windows that do not go round."""
        return self.lasting(self.first_steps) if self.is_long else self

    @property
    def without_repeats(self) -> "Model":
        """On paths that never go round the data, so that each row is seen once on each."""
        return self.short if self.source.is_data else self

    def at_most(self, paths: int) -> int:
        """So many paths, or fewer if they are long."""
        return min(paths, max(_FEWEST, _POINTS // self.steps // 2 * 2)) if self.is_long else paths

    @property
    def cycle(self) -> "Model":
        """On one cycle, in the money of its start."""
        return self.lasting(self.period, tail=False)

    @property
    def brief(self) -> "Model":
        """For trying constant controls. Held for ever, even a tiny one would move a stock far."""
        return self.lasting(self.whole_cycles(8 + 2 * self.state_dim), tail=False)

    def weight(self, t: Tensor) -> Tensor:
        """Of the rewards at the times t (..., 1), in the same shape."""
        return self.problem.weight(t).expand_as(t) if isinstance(self.problem, Timed) else torch.ones_like(t)

    # Paths

    def times(self, like: Tensor) -> Tensor:
        """(N+1, 1)"""
        return grid(self.problem, like)

    def step_at(self, t: Tensor) -> Tensor:
        """The step k (...) that begins at the grid time t (..., 1); the last one at T."""
        return (t[..., 0] / self.dt).round().long().clamp(max=self.steps - 1)

    def draw(self, paths: int, stream: Stream, part: Part = "train") -> Noise:
        return self.source.draw(paths, stream, part)

    def factors(self, noise: Noise) -> Tensor:
        """(N+1, B, k)"""
        return self.source.factors(noise)

    def start(self, noise: Noise) -> Tensor:
        """X_0: (B, d)."""
        return self.problem.initial_state(noise.z).to(noise.z.dtype)

    # The step

    def step(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        """The next state."""
        return self.dynamics.step(self.problem, t, x, a, s, news).to(x.dtype)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """b: the state's speed in a step without surprises."""
        return self.dynamics.drift(self.problem, t, x, a, s)

    def shock(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        """What the increments add to the step. Its mean is zero, given all that is known before."""
        return self.dynamics.shock(self.problem, t, x, a, s, news).to(x.dtype)

    def shock_of(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, dw: Tensor) -> Tensor:
        """σ·dw (B, d) at points (B, ...), for one increment (m,)."""
        news = News(s[None], dw.expand(1, len(x), -1), x.new_zeros(1, len(x), self.private_dim))
        return self.shock(t[None], x[None], a[None], s[None], news)[0]

    # Rewards

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """f dt: (...)."""
        return (self.problem.running_reward(t, x, a, s) * self.dt).to(x.dtype)

    def reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        """All that a step earns: (...)."""
        running = self.running_reward(t, x, a, s)
        return running + self.drawn_reward(t, x, a, s, news) if self.pays else running

    @property
    def pays(self) -> bool:
        """Whether `transition` gives a reward beside the next state."""
        return self.dynamics.pays

    def drawn_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        """That reward (...), or 0."""
        if not self.pays:
            return x.new_zeros(()).expand(x.shape[:-1])
        return self.problem.transition(t, x, a, s, news)[1].to(x.dtype)  # type: ignore[operator]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        """G: (...)."""
        return self.problem.terminal_reward(x, s).to(x.dtype)

    def stopping_reward(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """(...), and −inf where stopping is not allowed."""
        return self.problem.stopping_reward(t, x, s).to(x.dtype)  # type: ignore[operator]

    # Admissible controls

    def admit(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, unit: Tensor | None = None) -> Tensor:
        """The admissible control nearest to a, or one that breaks the limits least. `unit` (l,) scales a `Box`."""
        return self.limits.project(t, x, a, s, unit) if self.limits else self.controls.project(a)

    def broken(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """By how much each limit is broken, beyond rounding: (..., c)."""
        return self.limits.broken(t, x, a, s) if self.limits else torch.zeros_like(t[..., :0])

    def complaint(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> str | None:
        """In words, the first point at which the controls a, which `admit` gave, break a limit."""
        broken = self.broken(t, x, a, s)
        if not broken.any():
            return None
        here = tuple(broken.nonzero()[0, :-1].tolist())
        rows = " and row ".join(map(str, broken[here].nonzero()[:, 0].tolist()))
        return (
            f"no control meets row {rows} at t = {float(t[here]):g} and x = {show(x[here])}: the nearest, "
            f"a = {show(a[here])}, falls short by {broken[here].max():.3g}. If it can be met, note that networks "
            "look only one step ahead: state a later limit at every step, as far as it can still be reached."
        )

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        """The control that maximises H, for a classical problem."""
        if not has_best_control(self.problem):
            return numerical_argmax(self.problem, t, x, p, s, self.controls)
        a = self.problem.best_control(t, x, p, s).to(x.dtype)
        return self.controls.project(a) if self.is_narrowed else a
