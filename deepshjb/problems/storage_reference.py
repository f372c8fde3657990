"""`storage` at H = ½, where the price is Markov: dynamic programming on a grid in (W, x)."""

import math

import torch
from torch import Tensor

from ._grids import blur, interpolate
from ._reference import Oracle, Reference, Truth
from .storage import Storage


class StorageGrid(Reference):
    def __init__(self, problem: Storage) -> None:
        super().__init__(problem)
        dt = 1 / problem.steps
        self.w = torch.linspace(-5, 5, 2 * math.ceil(5 / min(0.04, dt**0.5)) + 1, dtype=torch.float64)
        self.x = x = torch.linspace(-0.5, 1.5, 481, dtype=torch.float64)
        smoothing = blur(self.w, dt**0.5)
        value = -((x - 0.5) ** 2).expand(len(self.w), -1)
        self.tables: list[Tensor] = []
        for k in reversed(range(problem.steps)):
            mean = smoothing @ value
            slope = torch.gradient(mean, spacing=float(x[1] - x[0]), dim=1)[0]
            price = (math.sin(2 * math.pi * k * dt) + self.w[:, None]) / 2
            a = torch.zeros_like(mean)
            for halving in range(1, 15):  # the objective is concave in a, so bisect its derivative
                a += (4 * interpolate(slope, x, x + 4 * a * dt) - price - problem.wear * a).sign() / 2**halving
            cost = price * a + problem.wear * a**2 / 2 + 20 * (x - x.clamp(0, 1)) ** 2
            value = interpolate(mean, x, x + 4 * a * dt) - cost * dt
            self.tables.insert(0, torch.stack([a, value]).float())
        self.optimum = float(value[len(self.w) // 2, len(x) // 2])

    def along(self, dw: Tensor) -> Oracle:
        w = dw.cumsum(0) - dw

        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            points = torch.cat([x - 0.5, w[k] / 5], -1)[None, None]
            table = self.tables[k][None].double()
            a, value = torch.nn.functional.grid_sample(table, points, "bilinear", "border", True)[0, :, 0]
            return Truth(a[:, None], value)

        return oracle


def reference(problem: Storage) -> StorageGrid | None:
    return StorageGrid(problem) if problem.hurst == 0.5 and problem.steps <= 200 else None
