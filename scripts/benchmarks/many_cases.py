"""Problems with many states under limits, and a hedge with costs."""

import math

import torch

import deepshjb as ds
from deepshjb import drivers


class Depot(ds.Problem):
    """A depot without stock feeds shops (Alvo, Russo and Kanoria). Its order takes 3 days, and a delivery 4.

    The controls are the order, then each shop's share of today's arrival. The reward is minus the mean cost of a shop
    and day, after ten days of warm-up.
    """

    concave = True

    def __init__(self, shops=10):
        super().__init__(
            40.0, 40, 3 + 4 * shops, 0, shops + 1, ds.Box([0.0] * (shops + 1), [20.0 * shops] + [40.0] * shops)
        )
        generator, self.shops = torch.Generator().manual_seed(0), shops
        self.mean = 2.5 + 5 * torch.rand(shops, generator=generator)
        self.spread = self.mean * (0.2 + 0.1 * torch.rand(shops, generator=generator))

    def initial_state(self, z):
        return torch.cat([self.mean.sum().expand(3), self.mean.repeat(4)]) + 0 * z

    def constraints(self, t, x, a, s):
        unsent = x[..., :1] - a[..., 1:].sum(-1, keepdim=True)
        return torch.cat([unsent, -unsent], -1)

    def transition(self, t, x, a, s, news):
        shared, own = news.dw_private[..., :1], news.dw_private[..., 1:]
        demand = self.mean + self.spread * (shared + own) / 2**0.5
        stock, *coming = x[..., 3:].split(self.shops, -1)
        return torch.cat([x[..., 1:3], a[..., :1], stock - demand + coming[0], *coming[1:], a[..., 1:]], -1)

    def running_reward(self, t, x, a, s):
        z = (x[..., 3 : 3 + self.shops] - self.mean) / self.spread
        short = (-z * z / 2).exp() / (2 * math.pi) ** 0.5 - z * torch.special.ndtr(-z)
        return -(self.spread * (z + 10 * short)).mean(-1) * (t[..., 0] > 9.5) / 30

    def bound(self):
        """Federgruen and Zipkin's: stock may move between the shops for free."""
        whole = (self.spread.sum() ** 2 + self.spread.square().sum()) / 2
        z = torch.special.ndtri(torch.tensor(0.9))
        return (
            -float(10 * (-z * z / 2).exp() / (2 * math.pi) ** 0.5 * (3 * whole + 5 * self.spread.sum() ** 2).sqrt())
            / self.shops
        )


class Batteries(ds.Problem):
    """Five that must end as full as they began, each with its own price. A grid gives 31.938 for each."""

    concave = True

    def __init__(self):
        super().__init__(24.0, 24, 5, 5, 0, ds.Box([0.0] * 10, [1.0] * 10))

    def initial_state(self, z):
        return 2 + 0 * z

    def factors(self, t, w):
        return 50 + 10 * torch.sin(t * math.pi / 12) + 4 * drivers.autoregression(t, w, 0.7)

    def drift(self, t, x, a, s):
        return a[..., :5] - a[..., 5:]

    def running_reward(self, t, x, a, s):
        return (s * (0.85 * a[..., 5:] - a[..., :5])).sum(-1)

    def constraints(self, t, x, a, s):
        level = x + self.drift(t, x, a, s)
        return torch.cat([level - (t - 21).relu(), 4 - level], -1)


def best_hedge(problem):
    """The best reward of a `CostlyHedge`, on a grid. Its assets are independent, so their entropic values add up."""
    dt, aversion = problem.horizon / problem.steps, problem.aversion
    sigma, held = problem.volatility * dt**0.5, torch.linspace(0, 1, 201).double()
    logs = torch.arange(-300, 301).double() * sigma / 8
    prices, chances = logs.exp(), (-((logs - logs[:, None] + sigma**2 / 2) ** 2) / (2 * sigma**2)).softmax(1)
    loss = (aversion * (prices - 1).relu()).exp()[:, None].expand(-1, len(held))  # E exp(−aversion · what is to come)
    trades, worth = (held[:, None] - held).abs(), (aversion * prices[:, None] * held).exp()
    for _ in range(problem.steps):
        after = chances @ (loss / worth) * worth
        loss = (after[:, None] * (aversion * problem.cost * prices[:, None, None] * trades).exp()).amin(2)
    return -problem.assets * float(loss[300, 0].log()) / aversion


def order_together(problem, trigger=33.0, cover=3.25, margin=0.25):
    """The (Q, S) rule for `JointOrders`: once the stocks are `trigger` units below their levels, fill them up.

    The defaults are the best of a grid search for the gallery's numbers.
    """
    levels = (problem.mean * cover + problem.mean.sqrt() * (problem.backlog / problem.holding).log() * margin).round()

    def rule(t, x, s):
        wanted = (levels - x).relu()
        total = wanted.sum(-1, keepdim=True)
        loaded = (wanted * (problem.truck / total).clamp(max=1)).nan_to_num(0.0).cumsum(-1).round()
        return loaded.diff(dim=-1, prepend=0 * total) * (total >= trigger)

    return rule
