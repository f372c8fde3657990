"""`merton`: wealth scales out, v = h(k, s)·x^(1−γ)/(1−γ), and h comes from a grid in the excess return."""

import torch
from torch import Tensor

from ..model.noise import Noise
from ..model.rollout import Paths, hold
from ._grids import autoregression, bilinear, interpolate
from ._reference import Oracle, Reference, Truth
from .merton import Merton

_NODES, _SHARES = 201, 801


class reference(Reference):
    def __init__(self, problem: Merton) -> None:
        super().__init__(problem)
        dt, kernel, self.power = self.model.dt, problem.kernel.cpu().double(), 1 - problem.aversion
        nodes, chances = autoregression(kernel, dt, _NODES)
        self.s, shares = problem.premium + nodes, torch.linspace(-1, 3, _SHARES, dtype=torch.float64)
        # ΔW is the gap between the next node and its forecast, so its effect on the wealth splits into two factors.
        risk, keep = shares * problem.volatility, torch.e ** (-problem.speed * dt)
        tilt = self.power * risk * problem.correlation * nodes[:, None] / kernel[0]
        private = (self.power * risk) ** 2 * (1 - problem.correlation**2) * dt / 2
        before = (self.power * (shares * self.s[:, None] - risk**2 / 2) * dt + private - keep * tilt).exp()
        h, constant = torch.ones_like(nodes), torch.ones_like(tilt)
        self.tables: list[Tensor] = []
        self.shares = shares
        self.excess: list[Tensor] = []  # of each share's h over the best
        for _ in range(problem.steps):
            constant = before * (chances @ (tilt.exp() * constant))
            options = before * (chances @ (tilt.exp() * h[:, None]))
            h, best = options.min(1)
            self.excess.insert(0, (options - h[:, None]).float())
            self.tables.insert(0, torch.stack([shares[best], h]))
        self.optimum = float(h[_NODES // 2]) / self.power
        self.constant = shares[constant[_NODES // 2].argmin()]

    def along(self, dw: Tensor) -> Oracle:
        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            a, h = interpolate(self.tables[k], self.s, s.T.expand(2, -1))
            return Truth(a[:, None], h * x[:, 0] ** self.power / self.power)

        return oracle

    def losses(self, paths: Paths) -> Tensor:
        _, x, a, s = (v[..., 0] for v in paths.points)
        excess = torch.stack([bilinear(table, self.s, self.shares, *point) for table, *point in zip(self.excess, s, a)])
        return (excess * x**self.power / -self.power).sum(0)

    def simple_rule(self, noise: Noise) -> Tensor:
        """The best constant share."""
        return hold(self.model, self.constant[None], noise).total(self.model)
