"""Problems that are given only as scenarios, drawn from a law that the judge knows."""

import numpy as np
import torch

import deepshjb as ds
from deepshjb.drivers import autoregression, loadings, rough_kernel
from deepshjb.problems.heat_pump import USUAL_DEMAND


class Follow(ds.Problem):
    """`tracking`, with its target as data and only private noise."""

    concave = True

    def __init__(self, data):
        super().__init__(1.0, data.shape[1] - 1, 1, 0, 1, ds.Box([-50.0], [50.0]), ds.Scenarios(data))
        self.data = data

    def initial_state(self, z):
        return 0.5 * z

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return 0.3 * dw_private

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + 0.1 * a**2).sum(-1) / 2

    def best_control(self, t, x, p, s):
        return self.controls.project(p / 0.1)


class Rough:
    """The target is `mean` + `loadings`·(independent shocks with mean zero), so certainty equivalence is exact."""

    def __init__(self, steps=50):
        self.steps, self.loadings = steps, loadings(rough_kernel(0.1, steps, 1 / steps))
        self.mean = torch.zeros(steps + 1, dtype=torch.float64)

    def shocks(self, count, generator):
        return torch.randn(count, self.steps, generator=generator, dtype=torch.float64) / self.steps**0.5

    def problem(self, count, seed):
        shocks = self.shocks(count, torch.Generator().manual_seed(seed))
        return Follow((self.mean + shocks @ self.loadings.T)[..., None])

    def judge(self, solution, paths):
        """On new scenarios: the regret, against the best constant control, and the policy's true reward."""
        generator, n, dt = torch.Generator().manual_seed(10**6), self.steps, 1 / self.steps
        shocks = self.shocks(paths, generator)
        s, x = self.mean + shocks @ self.loadings.T, 0.5 * torch.randn(paths, generator=generator).double()
        curvature, weights = torch.zeros(n + 1).double(), torch.zeros(n + 1, n + 1).double()
        for k in reversed(range(n)):
            keep = 0.1 / (0.1 + curvature[k + 1] * dt)
            curvature[k], weights[k] = dt + keep * curvature[k + 1], keep * weights[k + 1]
            weights[k, k] = dt
        t = torch.arange(n).double() * dt
        constant = (t * self.mean[:-1]).sum() / (t * t + 0.1).sum()
        lost, states = torch.zeros(2, paths).double(), torch.stack([x, x])
        for k in range(n):
            ahead = (self.mean + shocks[:, :k] @ self.loadings[:, :k].T) @ weights[k + 1]
            bend = 0.1 + curvature[k + 1] * dt
            a = torch.stack([solution.at(k * dt, states[0, :, None], s=s[..., None]).control[:, 0], constant + 0 * x])
            lost += bend * dt / 2 * (a - (ahead - curvature[k + 1] * states) / bend) ** 2
            states = states + a * dt + 0.3 * dt**0.5 * torch.randn(paths, generator=generator)
        spread = self.loadings[:-1].square().sum(1) * self.shocks(10**5, generator).square().mean()
        simple = -(0.25 + 0.09 * t + spread + (constant * t - self.mean[:-1]) ** 2 + 0.1 * constant**2).sum() * dt / 2
        ours, stake = lost.mean(1)
        stderr = (lost[0] - lost[1] * ours / stake).std() / paths**0.5 / stake
        return {
            "regret": float(ours / stake),
            "regret_stderr": float(stderr),
            "loss": float(ours),
            "true_reward": float(simple + stake - ours),
        }


class Spikes(Rough):
    """About three jumps on a path, of exponential size, each fading in a fifth of the horizon."""

    def __init__(self, steps=50):
        self.steps, self.loadings = steps, loadings((-5 * torch.arange(steps).double() / steps).exp())
        self.mean = self.loadings.sum(1) * 3 / steps

    def shocks(self, count, generator):
        chance, size = torch.rand(2, count, self.steps, generator=generator, dtype=torch.float64)
        return (chance < 3 / self.steps) * -size.log() - 3 / self.steps


class SolarSite(ds.Problem):
    """A battery beside solar panels, behind one line. The columns are the price, known a day ahead, and the sun."""

    concave = True

    def __init__(self, data, line=1.5):
        scenarios = ds.Scenarios.from_history(data, 24, 168, known={0: 24})
        super().__init__(24.0, 24, 1, 0, 0, ds.Box([0.0] * 3, [1.0, 1.0, 2.5]), scenarios, forever=True)
        self.data, self.line = data, line

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a[..., :1] - a[..., 1:2]

    def sold(self, a, s):
        return s[..., 1:].clamp(0, 2.5) - a[..., 2:] + 0.9 * a[..., 1:2] - a[..., :1]

    def running_reward(self, t, x, a, s):
        return s[..., 0] * self.sold(a, s)[..., 0]

    def constraints(self, t, x, a, s):
        level, sold = x + self.drift(t, x, a, s), self.sold(a, s)
        limits = level, 4 - level, 1 - a[..., :1] - a[..., 1:2], self.line - sold, self.line + sold
        return torch.cat([*limits, s[..., 1:].clamp(0, 2.5) - a[..., 2:]], -1)


def sunshine(hours):
    """Made up: days, seasons and slow clouds, up to 2.5 MW. (hours, 1)"""
    t, noise = torch.arange(hours).double(), torch.randn(1, hours, 1, generator=torch.Generator().manual_seed(0))
    clouds = autoregression(t[:, None], noise.double().cumsum(1), 0.95)[0, :, 0]
    height = (-torch.cos(t * torch.pi / 12) - 0.3 * torch.cos(t * torch.pi / 4380)).relu() / 1.3
    return (2.5 * height * torch.sigmoid(1 + 0.4 * clouds))[:, None]


def with_demand(prices):
    """Prices (rows, 1) from a midnight, beside a made-up demand for heat: (rows, 2)."""
    noise = np.exp(0.5 * np.random.default_rng(0).standard_normal(len(prices)) - 0.125)
    return np.c_[prices, np.array(USUAL_DEMAND)[(np.arange(len(prices)) - 1) % 24] * noise]
