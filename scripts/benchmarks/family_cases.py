"""Families: a catalogue of lost-sales items, a figure with a closed form, and a sweep of one cost."""

import resource
import time
from dataclasses import replace

import numpy as np
import torch

import deepshjb as ds
from deepshjb.problems import LostSales, Tracking

SAMPLE = 3  # items that are also solved alone


def catalogue(count, seed=0):
    random = np.random.default_rng(seed)
    draws = zip(np.exp(random.uniform(np.log(0.3), np.log(40), count)), random.integers(1, 8, count))
    return [
        {"demand": float(mean), "lead": int(lead), "shortage": float(random.uniform(4, 39)), "forever": True}
        for mean, lead in draws
    ]


def capped_base_stock(item, paths=32, steps=300):
    """Order up to a level, but no more than a cap (Xin, 2021). Both are tuned by simulation."""
    total = item.demand * (item.lead + 1)
    levels = np.unique((total + np.linspace(-1, 3, 24) * total**0.5).round().clip(0))
    caps = np.unique((item.demand + np.linspace(0, 3, 8) * item.demand**0.5).round().clip(1))
    level, cap = (grid.reshape(-1, 1) for grid in np.meshgrid(levels, caps))
    stock, cost = np.zeros((item.lead, len(level), paths)) + round(item.demand), 0
    for k, demand in enumerate(np.random.default_rng(0).poisson(item.demand, (steps, paths))):
        order, left = (level - stock.sum(0)).clip(0, cap), stock[0] - demand
        cost += (k > 30) * (item.holding * left.clip(0) + item.shortage * (-left).clip(0)).mean(1)
        stock = np.concatenate([stock[1:], order[None]])
        stock[0] += left.clip(0)
    level, cap = float(level[cost.argmin(), 0]), min(float(cap[cost.argmin(), 0]), item.largest_order)
    return lambda t, x, s: (level - x.sum(-1, keepdim=True)).clamp(0, cap)


class Cell(ds.Problem):
    """Steer a noisy state to 0. Its value solves a Riccati recursion."""

    concave = True

    def __init__(self, cost=0.1, volatility=0.3):
        super().__init__(1.0, 20, 1, 0, 1, ds.Box([-20.0], [20.0]))
        self.cost, self.volatility = cost, volatility

    def initial_state(self, z):
        return 1 + 0.3 * z

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return self.volatility * dw_private

    def running_reward(self, t, x, a, s):
        return -(x**2 + self.cost * a**2).sum(-1)

    def terminal_reward(self, x, s):
        return -(x**2).sum(-1)

    def riccati(self):
        """v(0, x) = −(curvature·x² + level), and the best control is −gains[k]·x."""
        curvature, level, gains = 1.0, 0.0, []
        for _ in range(20):
            level += curvature * self.volatility**2 / 20
            gains.insert(0, curvature / (self.cost + curvature / 20))
            curvature = 1 / 20 + gains[0] * self.cost
        return curvature, level, torch.tensor(gains)


def errors_of(solution):
    """Of v at the start, and the regret: both as shares of the optimum."""
    curvature, level, gains = solution.problem.riccati()
    best = solution.evaluate(4096, policy=lambda t, x, s: -gains[(20 * t).round().long()] * x)
    return abs(float(solution.at(0, [[1.0]]).value) / -(curvature + level) - 1), best.difference.mean / -best.mean


def timed(*arguments, **options):
    started = time.perf_counter()
    family = ds.solve_many(*arguments, **options)
    seconds, table = time.perf_counter() - started, family.to_pandas()
    gb = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)) / 1e6
    return family, {
        "seconds": seconds,
        "gb": gb,
        "members": len(table),
        "converged": int((table.status == "converged").sum()),
    }


def items(count, seed, settings):
    rows = catalogue(count)
    family, result = timed(LostSales, rows, settings, seed, capped_base_stock)
    table, behind = family.to_pandas(), []
    for i in range(SAMPLE):
        own = family[i].evaluate(
            4096, policy=ds.solve(LostSales(**rows[i]), replace(settings, max_seconds=60), seed=seed)
        )
        behind.append(own.difference.mean / abs(own.mean))
    saving = table.saving / -table.reward
    return result | {"regret": max(behind), "least_saving": float(saving.min()), "mean_saving": float(saving.mean())}


def figure(seed, settings):
    rows = [{"cost": c, "volatility": v} for c in np.geomspace(0.02, 2, 20) for v in np.linspace(0.1, 0.9, 5)]
    family, result = timed(Cell, rows, settings, seed)
    value, regret = np.max([errors_of(member) for member in family], 0).tolist()
    started = time.perf_counter()
    family.solve(cost=0.3, volatility=0.4)
    return result | {"value_error": value, "regret": regret, "new_member_seconds": time.perf_counter() - started}


def sweep(seed, settings):
    costs = np.geomspace(0.02, 2, 40).tolist()
    family, result = timed(Tracking, [{"cost": cost} for cost in costs], settings, seed)
    started, own = time.perf_counter(), [ds.solve(Tracking(cost=cost), settings, seed=seed) for cost in costs]
    result["loop_seconds"] = time.perf_counter() - started
    leads = [member.evaluate(4096, policy=one) for member, one in zip(family, own)]
    return result | {"regret": max(lead.difference.mean / abs(lead.mean) for lead in leads)}


CASES = {
    "200 lost-sales items": lambda seed, settings: items(200, seed, settings),
    "100 cells of a figure": figure,
    "40 costs in tracking": sweep,
}
