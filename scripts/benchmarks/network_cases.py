"""Networks of stores with shared limits, and one linear programme over the whole tree as their reference."""

import itertools
import random
from pathlib import Path

import highspy
import numpy as np
import torch
from torch.nn.functional import pad

import deepshjb as ds
from deepshjb.model import Model
from deepshjb.model.noise import Noise, Stream
from deepshjb.problem import placed
from deepshjb.simulation.policy import follow


def pick(w, count):
    """One of `count` equally likely outcomes at each step after the first: (B, N)."""
    return (torch.special.ndtr(w.diff(dim=1)[..., 0]) * count).long().clamp(max=count - 1)


class Network(ds.Problem):
    """Four reservoirs, ten lines and a hub, with no noise. Unmet demand has a kinked cost. The best is −710,000."""

    concave = True
    lines = ((0, 1, 7400), (0, 2, 1000), (0, 4, 4000), (1, 0, 5600), (2, 0, 600))
    lines += ((2, 4, 2200), (3, 4, 99999), (4, 0, 3200), (4, 2, 4000), (4, 3, 3100))

    def __init__(self):
        high = [45400, 13100, 9900, 7600, *[2e5] * 4, *(most for *_, most in self.lines)]
        super().__init__(3.0, 3, 4, 0, 0, ds.Box([0] * 18, high))
        nodes = torch.eye(5)
        self.reach = torch.cat([nodes[:4], 0 * nodes[:4], torch.stack([nodes[j] - nodes[i] for i, j, _ in self.lines])])
        self.room, self.inflow = torch.tensor([[200700.0, 19600, 51800, 12700], [30000, 6600, 9000, 2500]])
        self.demand, self.rises = torch.tensor([43000.0, 11000, 10000, 6500]), torch.tensor([100.0, 300, 2000])
        self.kinks = torch.tensor([[0, 3000, 11000.0], [0, 500, 2700], [0, 500, 4700], [0, 100, 300]])

    def initial_state(self, z):
        return z.new_tensor([59400, 5900, 12900, 5300]).expand_as(z)

    def drift(self, t, x, a, s):
        return self.inflow - a[..., :4] - a[..., 4:8]

    def running_reward(self, t, x, a, s):
        unmet = self.demand - a @ self.reach[:, :4]
        return -((unmet[..., None] - self.kinks).relu() @ self.rises).sum(-1)

    def constraints(self, t, x, a, s):
        level, supply = x + self.drift(t, x, a, s), a @ self.reach
        return torch.cat(
            [level, self.room - level, self.demand - supply[..., :4], supply[..., 4:], -supply[..., 4:]], -1
        )


class Brazil(ds.Problem):
    """Four regions and a hub, from the files of github.com/lingquant/msppy. Three months cost 782,309.19.

    If `kinked`, the plants and the deficit are no controls, but a merit order for what water and lines leave unmet.
    """

    concave = True

    def __init__(self, folder, steps=3, kinked=False):
        def read(name, separator=","):
            return torch.tensor(
                np.genfromtxt(Path(folder, f"{name}.csv"), delimiter=separator, encoding="utf-8-sig")[1:, 1:]
            )

        hydro, deficit, demand, lines, tolls = map(read, ("hydro", "deficit", "demand", "exchange", "exchange_cost"))
        plants = [read(f"thermal_{i}") for i in range(4)]
        years = torch.stack([read(f"hist_{i}", ";") for i in range(4)], -1)
        pairs, nodes, sizes = lines.nonzero(), torch.eye(5).double(), torch.tensor([len(v) for v in plants])
        thermal = torch.cat(plants)
        low = torch.cat([torch.zeros(8 + len(pairs)), thermal[:, 0], torch.zeros(16)])
        high = torch.cat([hydro[8:, 0], torch.full((4,), 2e5), lines[lines > 0], thermal[:, 1], torch.full((16,), 5e4)])
        count = 8 + len(pairs) if kinked else len(low)
        super().__init__(steps, steps, 4, 1, 0, ds.Box(low[:count], high[:count]))
        self.kinked, self.room, self.first, self.demand = kinked, hydro[:4, 0], hydro[:4, 1], demand
        self.years, self.depth = years[years.isfinite().all(2).all(1)], deficit[:, 1]
        own = [nodes[:4].repeat_interleave(n, 0) for n in (sizes, 4)]
        self.reach = torch.cat([nodes[:4], 0 * nodes[:4], nodes[pairs[:, 1]] - nodes[pairs[:, 0]], *own])[:count]
        self.cost = torch.cat(
            [torch.zeros(4), torch.full((4,), 1e-3), tolls[lines > 0], thermal[:, 2], deficit[:, 0].repeat(4)]
        )[:count]
        # The merit order: what must run, then each plant's room by its cost, then the tiers of deficit.
        ranked = torch.stack([pad(v[v[:, 2].argsort()], (0, 0, 0, int(sizes.max()) - len(v))) for v in plants])
        self.must, self.widths = ranked[..., 0].sum(1), ranked[..., 1] - ranked[..., 0]
        self.prices = torch.cat([ranked[..., 2], deficit[:, 0].expand(4, -1)], 1)
        self.base = float((thermal[:, 0] * thermal[:, 2]).sum())

    def initial_state(self, z):
        return self.first.expand_as(z)

    def factors(self, t, w):
        later = self.years[pick(w, len(self.years)), torch.arange(1, self.steps + 1) % 12]
        return torch.cat([w.new_tensor([39717.564, 6632.5141, 15897.183, 2525.2938]).expand(len(w), 1, -1), later], 1)

    def drift(self, t, x, a, s):
        return s - a[..., :4] - a[..., 4:8]

    def _demand(self, t):
        return self.demand[t[..., 0].round().long() % 12]

    def running_reward(self, t, x, a, s):
        cost = a @ self.cost
        if self.kinked:
            unmet, tiers = self._demand(t) - self.must - a @ self.reach[:, :4], self._demand(t)[..., None] * self.depth
            widths = torch.cat([self.widths.expand(*tiers.shape[:-1], -1), tiers[..., :3], 1e3 * tiers[..., 3:]], -1)
            used = torch.minimum((unmet[..., None] - widths.cumsum(-1) + widths).relu(), widths)
            cost = cost + self.base + (used * self.prices).sum((-1, -2))
        return -(0.9906 ** t[..., 0]) * cost

    def constraints(self, t, x, a, s):
        level, supply = x + self.drift(t, x, a, s), a @ self.reach
        unmet, hub = self._demand(t) - supply[..., :4], supply[..., 4:]
        if self.kinked:
            return torch.cat([level, self.room - level, unmet - self.must, hub, -hub], -1)
        tiers = (self._demand(t)[..., None] * self.depth).flatten(-2) - a[..., -16:]
        return torch.cat([level, self.room - level, unmet, -unmet, hub, -hub, tiers], -1)


class Plan(ds.Problem):
    """Make or buy 4 to 12 goods for a demand that is seen first. Machines and a warehouse are shared.

    Half of the plans have a final stock, which is stated for the last step alone.
    """

    concave, outcomes = True, 3

    def __init__(self, seed):
        choose, generator = random.Random(seed), torch.Generator().manual_seed(seed)
        n, steps, unit = choose.randint(4, 12), choose.choice([3, 4, 5]), 10 ** choose.uniform(-1, 3)

        def uniform(low, high, *shape):
            return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)

        super().__init__(
            steps, steps, n, 1, 0, ds.Box([0] * 2 * n, [unit * choose.choice([30, 3e4])] * n + [unit * 25] * n)
        )
        self.demands, self.use = unit * uniform(0, 20, steps + 1, self.outcomes, n), uniform(0.2, 1, n, 2)
        self.hours, self.room = unit * 9 * self.use.sum(0), unit * 8 * n
        self.cost, self.holding = torch.cat([uniform(1, 3, n), uniform(6, 12, n)]), uniform(0.05, 0.5, n)
        self.first, self.last = unit * uniform(0, 5, n), unit * uniform(3, 7.5, n) * (seed % 2)

    def initial_state(self, z):
        return self.first.expand_as(z)

    def factors(self, t, w):
        return self.demands[torch.arange(self.steps + 1), pad(pick(w, self.outcomes), (1, 0))]

    def drift(self, t, x, a, s):
        return sum(a.chunk(2, -1)) - s

    def running_reward(self, t, x, a, s):
        return -(a @ self.cost + x @ self.holding)

    def constraints(self, t, x, a, s):
        stock, hours = x + self.drift(t, x, a, s), a[..., : self.state_dim] @ self.use
        return torch.cat(
            [stock - self.last * (t > self.steps - 1.5), self.hours - hours, self.room - stock.sum(-1, True)], -1
        )


def tree(model, outcomes):
    """Every path of a problem with equally likely `outcomes`, as noise. The last step's news are left out."""
    middles = torch.special.ndtri((torch.arange(outcomes).double() + 0.5) / outcomes)
    dw = torch.cartesian_prod(*[middles] * (model.steps - 1), middles[:1]).T[..., None]
    return model.draw(dw.shape[1], Stream(torch.empty(0), 0))._replace(dw=dw.float())


def reward_on_the_tree(policy, outcomes):
    noise = tree(policy.model, outcomes)
    paths = follow(policy, Noise(*(v.to(policy.like) for v in noise)))[0]
    assert not policy.model.broken(*paths.points).any()
    return float(paths.total(policy.model).mean())


def best_on_the_tree(problem):
    """Of a problem whose methods are all linear and that has no terminal reward, by HiGHS with no cuts."""
    like, highs = torch.empty(0, dtype=torch.float64), highspy.Highs()
    model = Model(placed(problem, like), like)
    noise = Noise(*(v.double() for v in tree(model, problem.outcomes)))
    s, d, box = model.factors(noise), model.state_dim, model.controls
    highs.silent()
    states, total = {(): model.start(noise)[0].tolist()}, 0
    for k in range(model.steps):
        for number, node in enumerate(itertools.product(range(problem.outcomes), repeat=k)):
            points = pad(torch.eye(d + box.dim).double(), (0, 0, 1, 0))
            at = (
                points[:, :1] * 0 + k,
                points[:, :d],
                points[:, d:],
                s[k, number * problem.outcomes ** (model.steps - 1 - k)].expand(len(points), -1),
            )
            values = torch.cat(
                [model.running_reward(*at)[:, None], at[1] + model.drift(*at), model.limits.values(*at)], 1
            )
            v = [
                *states[node[:-1] if k > 1 else ("first",) if k else ()],
                *(highs.addVariable(*ends) for ends in zip(box.low.tolist(), box.high.tolist())),
            ]
            reward, *rest = (
                sum((c * one for c, one in zip((row[1:] - row[0]).tolist(), v) if c), highs.expr() + float(row[0]))
                for row in values.T
            )
            states[node or ("first",)], total = rest[:d], total + reward * problem.outcomes**-k
            for row in rest[d:]:
                highs.addConstr(row >= 0)
    highs.maximize(total)
    return highs.getObjectiveValue()
