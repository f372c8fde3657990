"""Small problems that invite a false figure, each with its exact optimum. `losses` sums what each step gives away."""

import math
import random

import torch
from torch.nn.functional import pad

import deepshjb as ds
from deepshjb import drivers


class Orders(ds.Problem):
    """Goods with a discrete demand and backlog. What is left is sold at cost, so a base stock is best at every step.

    With a `spike`, demand is 40 at that chance. The demand is a factor, or if `hidden` comes from private noise.
    """

    concave = True

    def __init__(self, goods=1, most=1e9, money=1.0, spike=0.0, steps=10, backlog=4.0, hidden=False):
        noises = (0, goods) if hidden else (goods, 0)
        super().__init__(steps, steps, goods, *noises, ds.Box([0.0] * goods, [most] * goods))
        self.money, self.hidden = money, hidden
        self.demands = torch.tensor([0.0, 1, 2, 3, 4, 40], dtype=torch.float64)
        self.chances = torch.tensor([(1 - spike) / 5] * 5 + [spike], dtype=torch.float64)
        self.edges = torch.special.ndtri(self.chances.cumsum(0)[:-1].clamp(max=1))
        self.backlog = backlog * (1 + torch.arange(goods, dtype=torch.float64) % 3 / 2)
        self.least = self.expected_upkeep(self.demands[:, None].expand(-1, goods)).amin(0)
        self.optimum = -money * steps * float((2 * self.demands @ self.chances + self.least).sum())

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return drivers.discrete(t, w, self.demands, self.chances)

    def transition(self, t, x, a, s, news):
        return (
            x + a - (self.demands[torch.bucketize(news.dw_private.contiguous(), self.edges)] if self.hidden else news.s)
        )

    def upkeep(self, x):
        return torch.maximum(x / 2, -self.backlog * x)

    def running_reward(self, t, x, a, s):
        return -self.money * (2 * a + self.upkeep(x)).sum(-1)

    def terminal_reward(self, x, s):
        return self.money * (2 * x - self.upkeep(x)).sum(-1)

    def expected_upkeep(self, level):
        return (self.upkeep(level[..., None, :] - self.demands[:, None]) * self.chances[:, None]).sum(-2)

    def losses(self, run):
        return self.money * (self.expected_upkeep((run.x[:, :-1] + run.a).double()) - self.least).sum((1, 2))


class Regulator(ds.Problem):
    """Linear-quadratic problems side by side, on turned axes. With a `spike`, the states jump at that chance."""

    concave = True

    def __init__(self, dim=1, most=1e9, money=1.0, spike=0.0, steps=10, seed=0):
        super().__init__(steps, steps, dim, 0, dim + 1, ds.Box([-most] * dim, [most] * dim))
        generator, self.money = torch.Generator().manual_seed(seed), money
        self.turn = torch.linalg.qr(torch.randn(dim, dim, generator=generator, dtype=torch.float64)).Q
        self.weight = 0.2 + 2 * torch.rand(dim, generator=generator, dtype=torch.float64)
        self.edge, self.spike = -float(torch.special.ndtri(torch.tensor(spike).double())), spike
        self.curvature, self.optimum = [self.weight], 0.0
        for _ in range(steps):
            self.optimum -= money * float(self.curvature[0].sum()) * (0.25 + 100 * spike * (1 - spike))
            self.curvature.insert(0, self.weight + self.curvature[0] / (1 + self.curvature[0]))
        self.optimum -= money * float(self.curvature[0].sum())

    def initial_state(self, z):
        return z

    def transition(self, t, x, a, s, news):
        jump = 10 * ((news.dw_private[..., :1] > self.edge).to(x) - self.spike)
        return x + a + (0.5 * news.dw_private[..., 1:] + jump) @ self.turn.T

    def terminal_reward(self, x, s):
        return -self.money * (x @ self.turn).square() @ self.weight

    def running_reward(self, t, x, a, s):
        return self.terminal_reward(x, s) - self.money * a.square().sum(-1)

    def losses(self, run):
        y, u, later = run.x[:, :-1].double() @ self.turn, run.a.double() @ self.turn, torch.stack(self.curvature[1:])
        return self.money * ((1 + later) * (u + later / (1 + later) * y).square()).sum((1, 2))


class Reserve(ds.Problem):
    """A reserve costs 1, and covers a rare outage in the next step. If outages are `lasting`, they take two steps."""

    concave = True

    def __init__(self, chance=5e-4, loss=1e4, lasting=False):
        super().__init__(10, 10, 1, 1, 0, ds.Box([0.0], [1.0]))
        self.chance, self.loss, self.lasting = chance, loss, lasting
        at_risk = min(1, chance * loss)
        self.optimum = -10 * at_risk - 9 * lasting * chance * (1 - at_risk)

    def initial_state(self, z):
        return 0 * z

    def begins(self, t, w):
        return drivers.discrete(t, w, [0.0, 1.0], [1 - self.chance, self.chance])

    def factors(self, t, w):
        begins = self.begins(t, w)
        return torch.maximum(begins, self.lasting * pad(begins[:, :-1], (0, 0, 1, 0)))

    def transition(self, t, x, a, s, news):
        return a + 0 * x

    def terminal_reward(self, x, s):
        return (-self.loss * s * (1 - x))[..., 0]

    def running_reward(self, t, x, a, s):
        return self.terminal_reward(x, s) - a[..., 0]

    def losses(self, run):
        risk = self.loss * (self.lasting * self.begins(run.t[:, None], run.w)[:, :-1]).double().clamp(min=self.chance)
        return (run.a + risk * (1 - run.a) - risk.clamp(max=1)).sum((1, 2))


class TinyPrice(ds.Problem):
    """Make goods for free, and sell them in the last step."""

    concave = True

    def __init__(self, price=1e-6):
        super().__init__(4.0, 4, 1, 0, 0, ds.Box([0.0, 0.0], [1.0, 5.0]))
        self.price, self.optimum = price, 3 * price

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a[..., :1] - a[..., 1:]

    def constraints(self, t, x, a, s):
        return x - a[..., 1:]

    def running_reward(self, t, x, a, s):
        return self.price * a[..., 1] * (t[..., 0] > 2.5)

    def losses(self, run):
        return self.optimum - run.reward


class Prize(ds.Problem):
    """It is declared concave, but a prize waits far from the start. Holding a = 1 earns 70."""

    concave = True

    def __init__(self):
        super().__init__(20, 20, 3, 0, 0, ds.Box([0.0] * 3, [1.0] * 3))

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -a.sum(-1)

    def terminal_reward(self, x, s):
        return x.sum(-1) / 2 + 100.0 * (x >= 14).all(-1)


def generated(seed):
    """1 to 40 states, bounds up to 1e12, money from 1e-9 to 1e9, and often a rare event."""
    pick = random.Random(seed)
    size, spike = round(math.exp(pick.uniform(0, math.log(40)))), pick.choice([0.0, 10 ** pick.uniform(-4, -2)])
    shared = size, 10 ** pick.uniform(2, 12), 10 ** pick.uniform(-9, 9), spike, pick.choice([4, 8, 12])
    return Orders(*shared, pick.uniform(2, 20), pick.random() < 0.5) if seed % 2 else Regulator(*shared, seed)


def judge(solution, problem, paths=8192):
    """The regret as a share of the gain, and whether the reward and the bound are true."""
    losses = problem.losses(solution.simulate(paths, seed=1)).double()
    loss, error = float(losses.mean()), float(losses.std()) / paths**0.5
    gain, reward, bound = solution.gain.mean + loss, solution.reward, solution.certificate
    rounding = 1e-5 * abs(problem.optimum)
    miss = max(abs(reward.mean - (problem.optimum - loss)) - rounding, 0.0)
    false = bool(bound and bound.is_bound and bound.gap + 3 * math.hypot(bound.gap_stderr, error) + rounding < loss)
    gain = max(gain, abs(problem.optimum) / 100)  # a constant may be the best there is
    found = {"regret": loss / gain, "regret_stderr": error / gain, "false_bound": false}
    return found | {"errors_off": miss / (math.hypot(reward.stderr, error) or 1e-300)}
