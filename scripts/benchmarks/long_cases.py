"""Random problems without an end, whose long run is far from their first steps. Each knows its best reward.

`earned` gives what a policy truly earns, and its standard error. It uses the problem's own time scale and, where there
is noise, the exact loss of each control, so it shares nothing with the solver's estimate.
"""

import math
import random

import numpy as np
import torch

import deepshjb as ds
from deepshjb import drivers

FIRST_REPORTED, REPORTED = 7000, 100  # lower seeds are for development
_NORMAL = torch.special.ndtri((torch.arange(2000).double() + 0.5) / 2000)


def _less_losses(problem, losses):
    """From the losses (B, steps) of the controls, as a rate."""
    steps, dt = losses.shape[1], problem.horizon / problem.steps
    discount = getattr(problem, "discount", 1.0)
    weights = discount ** (torch.arange(steps).double() * dt) * dt
    weights = weights if discount < 1 else (torch.arange(steps) >= steps // 2) / (steps - steps // 2)
    lost = losses.double() @ weights.double()
    return problem.best() - float(lost.mean()), float(lost.std()) / len(lost) ** 0.5


class Calendar(ds.Problem):
    """A plant whose price has a period that the problem's cycle hides: a season, or with `closed` days off."""

    def __init__(self, period=168, swing=1.0, closed=True, noise=0.2, steps=1, unit=1.0):
        super().__init__(float(steps), steps, 1, 1, 0, ds.Box([0.0], [1.5]), forever=True)
        self.period, self.swing, self.closed, self.noise, self.unit = period, swing, closed, noise, unit

    def mean_price(self, t):
        phase = t % self.period / self.period
        return 1 - self.swing * ((phase > 0.7).to(t) if self.closed else torch.cos(2 * math.pi * phase))

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return self.mean_price(t) + self.noise * drivers.autoregression(t, w, 0.6) * 0.8

    def transition(self, t, x, a, s, news):
        return a + 0 * x

    def running_reward(self, t, x, a, s):
        return self.unit * (a * s - a**2 / 2)[..., 0]

    def _most(self, s):
        return self.running_reward(None, None, s.clamp(0, 1.5), s)

    def best(self):
        prices = self.mean_price(torch.arange(self.period).double())[:, None] + self.noise * _NORMAL
        return float(self._most(prices[..., None]).mean())

    def earned(self, solution):
        run = solution.simulate(8, steps=2 * self.period * math.ceil(2000 / self.period))
        s = run.s[:, :-1].double()
        return _less_losses(self, self._most(s) - self.running_reward(None, None, run.a.double(), s))


class Regimes(ds.Problem):
    """Follow a target that keeps one of three levels for about `stay` steps, at a cost for each move."""

    def __init__(self, stay=2000.0, levels=(0.0, 3.0, -1.0), cost=4.0, noise=0.3, discount=1.0, unit=1.0):
        super().__init__(1.0, 1, 1, 1, 1, ds.Box([-10.0], [10.0]), discount=discount, forever=True)
        self.stay, self.levels, self.cost, self.noise = stay, levels, cost, noise
        self.discount, self.unit = discount, unit
        self.moves = np.eye(3) * (1 - 1.5 / stay) + 0.5 / stay
        curve = 1.0
        for _ in range(2000):
            self.bend = cost + discount * curve
            curve = 1 + cost * discount * curve / self.bend
        slope = np.linalg.solve(np.eye(3) - cost * discount / self.bend * self.moves, levels)
        self.curve, self.pull = curve, discount * self.moves @ slope

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return w.new_tensor(self.levels)[drivers.markov_chain(t, w, self.moves).long()]

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return self.noise * dw_private

    def running_reward(self, t, x, a, s):
        return -self.unit * ((x - s) ** 2 + self.cost * a**2)[..., 0]

    def best(self):
        costs = np.square(self.levels) + self.discount * self.curve * self.noise**2 - self.pull**2 / self.bend
        if self.discount == 1:
            return -self.unit * costs.mean()
        return -self.unit * np.linalg.solve(np.eye(3) - self.discount * self.moves, costs)[0]

    def earned(self, solution):
        run = solution.simulate(64, steps=round(max(12 * self.stay, 8 / (1 - self.discount or 1))))
        pull = torch.tensor(self.pull)[(run.s[:, :-1] - torch.tensor(self.levels)).abs().argmin(-1)]
        best = (pull - self.discount * self.curve * run.x[:, :-1, 0]) / self.bend
        return _less_losses(self, self.unit * self.bend * (run.a[..., 0] - best) ** 2)


class Hotelling(ds.Problem):
    """A mine whose price falls with what it sells. At the rate 1, its reserves last for `life` steps."""

    def __init__(self, life=2000.0, discount=0.9995, unit=1.0):
        super().__init__(1.0, 1, 1, 0, 0, ds.Box([0.0], [1.0]), discount=discount, forever=True)
        self.life, self.discount, self.unit = life, discount, unit
        self.long = round(12 / (1 - discount))

    def initial_state(self, z):
        return self.life + 0 * z

    def transition(self, t, x, a, s, news):
        return x - a

    def constraints(self, t, x, a, s):
        return x - a

    def running_reward(self, t, x, a, s):
        return self.unit * (a - a**2 / 2)[..., 0]

    def best(self):
        """The marginal revenue rises at the rate of interest."""
        weights, low, high = self.discount ** np.arange(self.long), 0.0, 1.0
        for _ in range(60):
            sold = np.maximum(1 - (rent := (low + high) / 2) / weights, 0)
            low, high = (rent, high) if sold.sum() > self.life else (low, rent)
        return self.unit * weights @ (sold - sold**2 / 2)

    def earned(self, solution):
        return float(solution.simulate(2, steps=self.long).reward.mean()), 0.0


class Wear(ds.Problem):
    """Running hard pays a `bonus` and wears the machine, which dies at the end of its `life`."""

    def __init__(self, life=5000, bonus=1.0, unit=1.0):
        super().__init__(1.0, 1, 1, 0, 0, ds.Finite([0.0, 1.0]), forever=True)
        self.life, self.bonus, self.unit = life, bonus, unit

    def initial_state(self, z):
        return (self.life * (0.3 + 0.08 * z.clamp(-3, 3))).round()

    def transition(self, t, x, a, s, news):
        return (x + a).clamp(max=self.life)

    def running_reward(self, t, x, a, s):
        return self.unit * ((x < self.life - 0.5) * (1 + self.bonus * a))[..., 0]

    def best(self):
        return self.unit

    def earned(self, solution):
        late = solution.simulate(16, steps=20 * self.life).rewards[:, -self.life : -1].double().mean(1)
        return float(late.mean()), float(late.std()) / 4


class Inflation(ds.Problem):
    """A plant whose price and costs grow by `growth` a step, while money loses `rate`."""

    def __init__(self, growth=0.03 / 365, rate=0.05 / 365, noise=0.2, unit=1.0):
        self.growth, self.rate, self.noise, self.unit, self.discount = growth, rate, noise, unit, math.exp(-rate)
        super().__init__(1.0, 1, 1, 1, 0, ds.Box([0.0], [3.0]), discount=self.discount, forever=True)

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        level = (self.growth * t).exp().expand_as(w)
        return torch.cat([level * (1 + self.noise * drivers.autoregression(t, w, 0.0)), level], -1)

    def transition(self, t, x, a, s, news):
        return a + 0 * x

    def running_reward(self, t, x, a, s):
        return self.unit * (a * s[..., :1] - s[..., 1:] * a**2 / 2)[..., 0]

    def best(self):
        later = float((1 + self.noise * _NORMAL).clamp(min=0).square().mean()) / math.expm1(self.rate - self.growth)
        return self.unit * (1 + later) / 2

    def earned(self, solution):
        run = solution.simulate(4, steps=round(9 / (self.rate - self.growth)))
        s = run.s[:, :-1].double()
        best = self.running_reward(None, None, (s[..., :1] / s[..., 1:]).clamp(0, 3), s)
        return _less_losses(self, best - self.running_reward(None, None, run.a.double(), s))


class FineSteps(ds.Problem):
    """Hold a noisy state near 0, in `steps` of `dt` a cycle. It starts far off."""

    def __init__(self, dt=0.002, steps=1, cost=1.0, start=2.0, discount=1.0, unit=1.0):
        super().__init__(dt * steps, steps, 1, 0, 1, ds.Box([-20.0], [20.0]), discount=discount, forever=True)
        self.dt, self.cost, self.start, self.discount, self.unit = dt, cost, start, discount, unit
        keep = discount**dt  # the curvature P solves P = dt + keep·P·cost / (cost + keep·P·dt)
        self.curve = float(np.roots([keep * dt, cost * (1 - keep) - keep * dt**2, -cost * dt]).max())
        self.later = keep * self.curve

    def initial_state(self, z):
        return self.start + 0 * z

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return dw_private

    def running_reward(self, t, x, a, s):
        return -self.unit * (x**2 + self.cost * a**2)[..., 0]

    def best(self):
        if self.discount == 1:
            return -self.unit * self.curve
        return -self.unit * (self.curve * self.start**2 + self.later * self.dt / (1 - self.discount**self.dt))

    def earned(self, solution):
        run, bend = solution.simulate(64, steps=round(30 / self.dt)), self.cost + self.later * self.dt
        return _less_losses(self, self.unit * bend * (run.a + self.later / bend * run.x[:, :-1])[..., 0] ** 2)


def generated(seed):
    draw = random.Random(seed)

    def spread(low, high):
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    unit, kind = 10.0 ** draw.randint(-3, 4), seed % 5
    if kind == 0:
        period = draw.choice([168, 365, 720, 2000, 8760])
        return Calendar(period, spread(0.3, 2), draw.random() < 0.5, spread(0.05, 0.5), draw.choice([1, 24]), unit)
    if kind == 1:
        stay, levels = spread(200, 4000), (0.0, draw.uniform(1, 5), -draw.uniform(1, 3))
        return Regimes(stay, levels, spread(0.5, 20), spread(0.1, 1), draw.choice([1.0, 1.0, 1 - 1 / stay]), unit)
    if kind == 2 and draw.random() < 0.3:
        return Wear(round(spread(500, 20_000)), spread(0.1, 3), unit)
    if kind == 2:
        life = spread(200, 5000)
        return Hotelling(life, 1 - spread(0.3, 3) / life, unit)
    if kind == 3:
        rate = spread(2e-4, 1e-2)
        return Inflation(rate * draw.uniform(0.2, 0.7), rate, spread(0.05, 0.3), unit)
    dt, steps, discount = spread(1e-3, 2e-2), draw.choice([1, 1, 8, 32]), draw.choice([1.0, 1.0, 0.7])
    return FineSteps(dt, steps, spread(0.2, 3), draw.uniform(0, 3), discount, unit)


def judge(solution, problem):
    (earned, error), best = problem.earned(solution), problem.best()
    off = abs(solution.reward.mean - earned) / math.hypot(solution.reward.stderr, error, 1e-5 * best)
    kind = type(problem).__name__
    found = {"regret": (best - earned) / abs(best), "regret_stderr": error / abs(best), "errors_off": off}
    return {key: float(value) for key, value in found.items()} | {"kind": kind}
