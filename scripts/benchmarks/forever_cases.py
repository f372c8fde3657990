"""Problems without an end, and their exact answers."""

import importlib.util
import math
import time

import numpy as np
import torch

import deepshjb as ds
from deepshjb import drivers


class Queues(ds.Problem):
    """Separate reflected Brownian motions, each served at a cost (nian-si/RBMSolver), in steps of 0.1."""

    def __init__(self, count=100):
        super().__init__(0.1, 1, count, 0, count, ds.Box([0.0] * count, [10.0] * count), forever=True)

    def initial_state(self, z):
        return 0 * z

    def transition(self, t, x, a, s, news):
        return (x - 0.1 * a + news.dw_private).abs()

    def running_reward(self, t, x, a, s):
        return -(2 * x + (a - 1) ** 2).sum(-1)

    def best_cost(self):
        """By relative value iteration for one queue, on a grid."""
        x, a = torch.linspace(0, 6, 301).double(), torch.linspace(0, 5, 251).double()
        aims = torch.linspace(-0.5, 6, 3251).double()[:, None]
        chances = sum((-((aims + side * x) ** 2) / 0.2).exp() for side in (1, -1)) * torch.where(x > 0, 1, 0.5)
        chances, index = chances / chances.sum(1, keepdim=True), ((x[:, None] - 0.1 * a + 0.5) * 500).round().long()
        value = 0 * x
        for _ in range(400):
            after = (0.1 * (2 * x[:, None] + (a - 1) ** 2) + (chances @ value)[index]).amin(1)
            value, cost = after - after[0], float(after[0]) / 0.1
        return self.state_dim * cost


class Engine(ds.Problem):
    """Rust's bus engine, without his taste shocks (OpenSourceEconomics/ruspy). X is the class of the mileage."""

    chances, upkeep, price, classes = (0.3919, 0.5953, 0.0128), 0.002293, 10.075, 90

    def __init__(self, discount=0.9999):
        super().__init__(1.0, 1, 1, 1, 0, ds.Finite([0.0, 1.0]), discount=discount, forever=True)
        self.discount = discount

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return drivers.discrete(t, w, range(3), self.chances)

    def transition(self, t, x, a, s, news):
        return (x * (1 - a) + news.s).clamp(max=self.classes - 1)

    def running_reward(self, t, x, a, s):
        return -(self.price * a + self.upkeep * x * (1 - a))[..., 0]

    def arrays(self):
        """The rewards (n, 2) and the transitions (n, 2, n) of keeping and of replacing."""
        n = self.classes
        keep = sum(p * np.eye(n)[np.minimum(np.arange(n) + j, n - 1)] for j, p in enumerate(self.chances))
        return -np.c_[self.upkeep * np.arange(n), np.full(n, self.price)], np.stack([keep, keep[[0] * n]], 1)

    def exact(self):
        """The first class at which to replace, or `classes` for never; and the value (n,)."""
        (rewards, moves), n, values = self.arrays(), np.arange(self.classes), []
        for threshold in range(1, self.classes + 1):
            a = (n >= threshold).astype(int)
            values.append(np.linalg.solve(np.eye(len(n)) - self.discount * moves[n, a], rewards[n, a]))
        best = int(np.argmax([v.sum() for v in values]))
        return best + 1, values[best]

    def threshold(self, solution):
        replaces = solution.at(0, torch.arange(90.0)[:, None], s=torch.zeros(90, 1, 1)).control[:, 0]
        return int(replaces.argmax()) if replaces.any() else self.classes

    def by_quantecon(self):
        """Its threshold and its seconds once it is compiled, if it is installed."""
        if not importlib.util.find_spec("quantecon"):
            return {}
        from quantecon.markov import DiscreteDP

        for _ in range(2):
            started, rule = time.perf_counter(), DiscreteDP(*self.arrays(), self.discount).solve().sigma
        return {"rival_seconds": time.perf_counter() - started, "rival_threshold": int(np.r_[rule, 1].argmax())}


class PerpetualPut(ds.Problem):
    """With a strike of 40, from a price of 36, on dates `dt` years apart."""

    def __init__(self, dt=0.25, rate=0.06, volatility=0.2):
        super().__init__(dt, 1, 0, 1, 0, None, stopping=True, discount=math.exp(-rate), forever=True)
        self.dt, self.rate, self.volatility = dt, rate, volatility

    def factors(self, t, w):
        return 36 * torch.exp((self.rate - self.volatility**2 / 2) * t + self.volatility * w)

    def stopping_reward(self, t, x, s):
        return (40 - s[..., 0]).relu()

    def on_a_grid(self, solution=None):
        """The best value, or that of the solution's own rule."""
        logs = np.linspace(-2, 5, 1401)
        gaps = logs - logs[:, None] - (self.rate - self.volatility**2 / 2) * self.dt
        moves, prices = np.exp(-(gaps**2) / (2 * self.volatility**2 * self.dt)), 36 * np.exp(logs)
        moves, paid = moves * math.exp(-self.rate * self.dt) / moves.sum(1, keepdims=True), np.maximum(40 - prices, 0)
        stops = solution.stops(0, torch.zeros(1401, 0), s=prices[:, None, None]).numpy() if solution else paid > 0
        for _ in range(1 if solution else 12):
            value = np.linalg.solve(np.eye(1401) - moves * ~stops[:, None], paid * stops)
            stops = paid > moves @ value
        return float(value[400])


def growth_errors(solution):
    """The relative errors of the share saved and of v that 95% of the long-run states stay within."""
    problem, run = solution.problem, solution.simulate(512, steps=300)
    saved, point = problem.elasticity * problem.discount, solution.at(300, run.x[:, -1], s=run.s[:, -1:])
    value = (math.log(1 - saved) + saved / (1 - saved) * math.log(saved)) / (1 - problem.discount)
    value += (problem.elasticity * run.x[:, -1].log() + run.s[:, -1] / (1 - problem.discount * problem.persistence)) / (
        1 - saved
    )
    return [
        float((found / true - 1).abs().quantile(0.95))
        for found, true in ((point.control, saved), (point.value, value[:, 0]))
    ]


def exact_average(solution, outcomes, chances):
    """The policy's own long-run reward, for whole-number states and a few independent outcomes (n, k) of the factors.

    With a discount, it is the value of the states that the problem starts in, taken to be equally likely.
    """
    problem, outcomes = solution.problem, torch.as_tensor(outcomes).float().view(len(chances), -1)
    starts = problem.initial_state(torch.linspace(-2, 2, 9)[:, None].expand(-1, problem.state_dim)).unique(dim=0)
    index, new, rewards, after = {tuple(x): i for i, x in enumerate(starts.tolist())}, starts, [], []
    while len(new):
        t, s, known = torch.zeros(len(new), 1), outcomes[:1].expand(len(new), -1), len(index)
        a = solution.at(0, new, s=s[:, None]).control
        rewards.append(problem.running_reward(t, new, a, s))
        moved = [problem.transition(t, new, a, s, _News(one.expand_as(s))).mul(64).round() / 64 for one in outcomes]
        after += [[index.setdefault(tuple(x), len(index)) for x in row] for row in torch.stack(moved, 1).tolist()]
        new = torch.tensor(list(index)[known:])
    rewards, after, law = torch.cat(rewards).double().numpy(), np.array(after), np.zeros(len(index))
    law[: len(starts)], discount, total = 1 / len(starts), getattr(problem, "discount", 1.0), 0.0
    for k in range(1000):
        total += law @ rewards * (discount**k if discount < 1 else (k >= 500) / 500)
        law = np.bincount(after.ravel(), np.outer(law, chances).ravel(), len(law))
    return total


class _News:
    def __init__(self, s):
        self.s = s
