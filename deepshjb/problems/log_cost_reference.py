"""`log_cost` by dynamic programming in the radius, which is all that the value depends on."""

import torch
from torch import Tensor

from ._grids import interpolate, normal_quadrature
from ._reference import Oracle, Reference, Truth
from .log_cost import LogCost


class reference(Reference):
    def __init__(self, problem: LogCost) -> None:
        super().__init__(problem)
        d, dt, self.root = problem.dim, 1 / problem.steps, problem.strength**0.5
        self.nodes = r = torch.linspace(0, (2 * d) ** 0.5 + 10, 4001, dtype=torch.float64)
        # |y + √(2dt) Z|² = (|y| + √(2dt) Z₁)² + 2dt·χ², with d − 1 degrees of freedom.
        z, z_weight = normal_quadrature(16)
        chi = torch.linspace(0, 14, 57, dtype=torch.float64) + max(d**0.5 - 7, 0) + 0.125
        chi_weight = ((d - 2) * chi.log() - chi**2 / 2).softmax(0)
        if d == 1:
            chi = chi * 0
        after = ((r[:, None, None] + (2 * dt) ** 0.5 * z[:, None]) ** 2 + 2 * dt * chi**2).sqrt()
        value = -((1 + r**2) / 2).log()
        self.values: list[Tensor] = []
        self.slopes: list[Tensor] = []
        for _ in range(problem.steps):
            mean = interpolate(value, r, after.flatten()).view_as(after) @ chi_weight @ z_weight
            slope = torch.gradient(mean, spacing=float(r[1]))[0] * (r > 0)
            # The first-order condition, read backwards: from where is it best to move to the radius r?
            origin = (r - 2 * problem.strength * slope * dt).cummax(0).values
            right = torch.searchsorted(origin, r).clamp(1, len(r) - 1)
            share = ((r - origin[right - 1]) / (origin[right] - origin[right - 1])).nan_to_num(0)
            p, mean = (torch.lerp(v[right - 1], v[right], share) for v in (slope, mean))
            value = mean - problem.strength * p**2 * dt
            self.values.insert(0, value)
            self.slopes.insert(0, p)
        self.optimum = float(value[0])

    def along(self, dw: Tensor) -> Oracle:
        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            r = x.norm(dim=-1)
            p = x * (interpolate(self.slopes[k], self.nodes, r) / r.clamp(min=1e-12))[:, None]
            return Truth(self.root * p, interpolate(self.values[k], self.nodes, r), p)

        return oracle
