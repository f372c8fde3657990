"""Problems on which it is easy to report a false figure, or to settle for a poor policy. Each knows the right value."""

import math

import many_cases
import numpy as np
import torch

import deepshjb as ds
from deepshjb import drivers


class Switch(ds.Problem):
    """Run or rest, for ever. Running earns the `price`, which is a function of t and w."""

    def __init__(self, price, steps=1, discount=1.0):
        super().__init__(float(steps), steps, 1, 1, 0, ds.Finite([0.0, 1.0]), forever=True, discount=discount)
        self.price = price

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return self.price(t, w)

    def transition(self, t, x, a, s, news):
        return a + 0 * x

    def running_reward(self, t, x, a, s):
        return (a * s)[..., 0]


def noise(t, w):
    return drivers.autoregression(t, w, 0.5)


def week():
    """A daily cycle, and weekends that lose money."""
    return Switch(lambda t, w: 10 - 50 * (t // 24 % 7 >= 5) + noise(t, w), steps=24)


def season(hours=8760):
    return Switch(lambda t, w: 50 - 40 * torch.cos(2 * math.pi * t / hours) + noise(t, w))


def regime(stay=2000):
    return Switch(lambda t, w: 1 + 9 * drivers.markov_chain(t, w, np.eye(2) * (1 - 2 / stay) + 1 / stay))


def inflation(growth=0.03 / 365, rate=0.05 / 365):
    return Switch(lambda t, w: (growth * t).exp() * (1 + 0.2 * noise(t, w)), discount=math.exp(-rate))


class Mine(ds.Problem):
    """Reserves of about 5,000 units, of which one a step can be sold."""

    def __init__(self):
        super().__init__(1.0, 1, 1, 0, 0, ds.Box([0.0], [1.0]), forever=True, discount=0.9999)

    def initial_state(self, z):
        return 5000 + 1000 * z.clamp(-4, 4)

    def transition(self, t, x, a, s, news):
        return x - a

    def constraints(self, t, x, a, s):
        return x - a

    def running_reward(self, t, x, a, s):
        return a[..., 0]


class Queue(ds.Problem):
    """A reflected Brownian motion on a fine grid (nian-si/RBMSolver). In continuous time it costs 0.801."""

    def __init__(self, cycle=0.1, steps=64):
        super().__init__(cycle, steps, 1, 0, 1, ds.Box([0.0], [10.0]), forever=True)

    def initial_state(self, z):
        return 0 * z

    def transition(self, t, x, a, s, news):
        return (x - a * self.horizon / self.steps + news.dw_private).abs()

    def running_reward(self, t, x, a, s):
        return -(2 * x + (a - 1) ** 2).sum(-1)


class Lake(ds.Problem):
    """A reservoir that starts half full, with an inflow of 0.2 an hour, on a history of prices below 65."""

    def __init__(self, rows=6000, size=1000.0):
        price = 50 + 10 * np.sin(np.arange(rows) * np.pi / 12) + np.random.default_rng(0).uniform(-5, 5, rows)
        data = ds.Scenarios.from_history(price, 1, past=24)
        super().__init__(1.0, 1, 1, 0, 0, ds.Box([0.0], [1.0]), scenarios=data, forever=True)
        self.size, self.dearest = size, float(np.sort(price)[-rows // 5 :].mean())

    def initial_state(self, z):
        return 0 * z + self.size / 2

    def transition(self, t, x, a, s, news):
        return (x + 0.2 - a).clamp(max=self.size)

    def constraints(self, t, x, a, s):
        return x - a

    def running_reward(self, t, x, a, s):
        return (a * s)[..., 0]


class Invest(ds.Problem):
    """There is no noise, and the constant 2/15 is best (odow/SDDP.jl, issue 528)."""

    concave = True

    def __init__(self):
        super().__init__(1.0, 1, 1, 0, 0, ds.Box([-10.0], [10.0]), discount=1 / 1.05, forever=True)

    def initial_state(self, z):
        return 0 * z + 2 / 3

    def drift(self, t, x, a, s):
        return a - 0.1 * x

    def running_reward(self, t, x, a, s):
        return (0.17 * x - a - a**2 / 2)[..., 0]


class Rebate(ds.Problem):
    """Orders near 300 are cheapest, but a full truck of 730 to 732 earns a rebate."""

    def __init__(self):
        super().__init__(4.0, 4, 1, 0, 0, ds.Box([0.0], [1000.0]))

    def initial_state(self, z):
        return z

    def transition(self, t, x, a, s, news):
        return 0.5 * x + a / 1000

    def running_reward(self, t, x, a, s):
        return (5 * ((a >= 730) & (a <= 732)) - (a / 300 - 1) ** 2)[..., 0]


class Wells(ds.Problem):
    """Double wells that are worth crossing, after Nüsken and Richter. The first so many are `deep`."""

    def __init__(self, dim=4, deep=4, steps=100):
        super().__init__(1.0, steps, dim, 0, dim, ds.Box([-30.0] * dim, [30.0] * dim))
        self.register_buffer("depth", torch.where(torch.arange(dim) < deep, 5.0, 1.0))
        self.register_buffer("prize", torch.where(torch.arange(dim) < deep, 3.0, 1.0))

    def initial_state(self, z):
        return 0 * z - 1

    def drift(self, t, x, a, s):
        return a - 4 * self.depth * x * (x * x - 1)

    def diffusion(self, t, x, s, dw, dw_private):
        return dw_private

    def running_reward(self, t, x, a, s):
        return -(a * a).sum(-1) / 2

    def terminal_reward(self, x, s):
        return -(self.prize * (x - 1) ** 2).sum(-1)

    def best_control(self, t, x, p, s):
        return self.controls.project(p)

    def best(self):
        """The wells are separate, so each kind is solved on a grid."""
        x, dt, found = torch.linspace(-2.5, 2.5, 1001).double(), 1 / self.steps, {}
        chances = (-((x[:, None] - x) ** 2) / (2 * dt)).softmax(1)
        for depth, prize in (kinds := [*zip(self.depth.tolist(), self.prize.tolist())]):
            costs = (x - (x - 4 * depth * x * (x * x - 1) * dt)[:, None]) ** 2 / (2 * dt)
            value = -prize * (x - 1) ** 2
            for _ in range(self.steps * ((depth, prize) not in found)):
                value = (chances @ value - costs).amax(1)
            found.setdefault((depth, prize), float(value[300]))
        return sum(found[kind] for kind in kinds)


class FewScenarios(ds.Problem):
    """Follow a load with heavy tails, which is known from a few scenarios."""

    def __init__(self, count=80, seed=0):
        shocks = torch.randn(count, 25, 3, generator=torch.Generator().manual_seed(seed)).prod(-1)
        lag = torch.arange(25)[:, None] - torch.arange(25)
        load = shocks @ ((lag >= 0) * 0.9**lag * torch.cos(0.5 * lag)).T
        super().__init__(24.0, 24, 1, 0, 0, ds.Box([-40.0], [40.0]), scenarios=ds.Scenarios(load[..., None]))
        self.load = load

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + 0.5 * a**2).sum(-1)


def against(solution, known):
    """The policy's reward, what it is held against, and that one's name."""
    problem, reward = solution.problem, solution.reward
    if isinstance(problem, FewScenarios):
        fresh = ds.Scenarios(FewScenarios(8000, seed=1).load[..., None])
        rival = ds.solve(problem, ds.Settings(method="networks"), seed=solution.seed)
        ours, theirs = (v.evaluate(8000, scenarios=fresh) for v in (solution, rival))
        return ours, theirs.mean, "the networks, both on 8,000 other scenarios"
    if isinstance(problem, ds.problems.JointOrders):
        rule = solution.evaluate(512, policy=many_cases.order_together(problem))
        return reward, reward.mean + rule.difference.mean, "a tuned (Q, S) rule"
    if isinstance(problem, Lake):
        return reward, 0.2 * problem.dearest, "selling in the dearest hours"
    return (reward, problem.best(), "a grid") if isinstance(problem, Wells) else (reward, known, "exact")
