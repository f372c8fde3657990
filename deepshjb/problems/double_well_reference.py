"""`double_well` by dynamic programming on a grid for each coordinate."""

import torch
from torch import Tensor

from ._grids import blur, interpolate
from ._reference import Oracle, Reference, Truth
from .double_well import DoubleWell


class reference(Reference):
    def __init__(self, problem: DoubleWell) -> None:
        super().__init__(problem)
        dt = 1 / problem.steps
        kappa = problem.kappa.cpu().double()[:, None]
        nu = problem.nu.cpu().double()[:, None]
        self.nodes = x = torch.linspace(-2.8, 2.8, 1401, dtype=torch.float64)
        smoothing, idle = blur(x, dt**0.5), x - 4 * kappa * x * (x**2 - 1) * dt
        value = -nu * (x**2 - 1) ** 2
        self.values: list[Tensor] = []
        self.controls: list[Tensor] = []
        for _ in range(problem.steps):
            mean = value @ smoothing.T
            slope = torch.gradient(mean, spacing=float(x[1] - x[0]), dim=1)[0]
            a = torch.zeros_like(value)
            for _ in range(30):  # the first-order condition a = slope(idle + a dt)
                a = torch.lerp(a, interpolate(slope, x, idle + a * dt), 0.5)
            value = interpolate(mean, x, idle + a * dt) - a**2 * dt / 2
            self.values.insert(0, value)
            self.controls.insert(0, a)
        self.optimum = float(value[:, len(x) // 2].sum())

    def along(self, dw: Tensor) -> Oracle:
        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            a, value = (interpolate(table[k], self.nodes, x.T).T for table in (self.controls, self.values))
            return Truth(a, value.sum(-1), a)

        return oracle
