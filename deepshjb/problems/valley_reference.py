"""`valley` with two reservoirs, steady inflows and H = ½: dynamic programming on a lattice of levels."""

import torch
from torch import Tensor

from ..controls import bounds
from ..drivers import loadings
from ..model.noise import Noise
from ..model.rollout import hold
from ..simulation.plans import best_constant
from ._grids import autoregression
from ._reference import Oracle, Reference, Truth
from .valley import Valley

_NODES = 161


class Lattice(Reference):
    """Every size of the problem is a multiple of `spacing` an hour, so the levels can stay on the lattice."""

    def __init__(self, problem: Valley, spacing: float = 0.5) -> None:
        super().__init__(problem)
        self.kernel, capacity, inflow = (
            v.cpu().double() for v in (problem.price_kernel, problem.capacity, problem.inflow)
        )
        self.nodes, chances = autoregression(self.kernel, self.model.dt, _NODES)
        self.cell, turbines = spacing * self.model.dt, bounds(self.model.controls, inflow)[1][:2]
        axes = [torch.arange(0, top + 1e-9, self.cell, dtype=torch.float64) for top in capacity]
        x, self.stride = torch.cartesian_prod(*axes), len(axes[1])
        flows = torch.cartesian_prod(
            *(torch.arange(0, top + 1e-9, spacing, dtype=torch.float64) for top in turbines + 1)
        )
        power = torch.minimum(flows, turbines)
        power[:, 1] = torch.minimum(power[:, 1], problem.line - power[:, 0])
        self.options = torch.cat([power, flows - power], -1)
        after = x[:, None] + (inflow + flows @ flows.new_tensor([[-1, 1], [0, -1]])) * self.model.dt
        allowed = ((after > -1e-9) & (after < capacity + 1e-9)).all(-1)
        value = self.model.terminal_reward(x, x).expand(_NODES, -1)
        node = self._node(after).clamp(0, len(x) - 1)
        self.choices: list[Tensor] = []
        for t in self.model.times(x)[:-1].flip(0):
            income = problem.price(t, self.nodes)[:, None, None] * power.sum(-1) * self.model.dt
            value, choice = torch.where(allowed, income + (chances @ value)[:, node], -torch.inf).max(-1)
            self.choices.insert(0, choice)
        self.optimum = float(value[_NODES // 2, self._node(capacity / 2)])

    def _node(self, x: Tensor) -> Tensor:
        index = (x / self.cell).round().long()
        return index[..., 0] * self.stride + index[..., 1]

    def along(self, dw: Tensor) -> Oracle:
        u, times = loadings(self.kernel) @ dw[..., 0], self.model.times(dw)
        row = ((u / self.nodes[-1] + 1) * (_NODES // 2)).round().long().clamp(0, _NODES - 1)

        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            a = self.options[self.choices[k][row[k], self._node(x)]]
            return Truth(self.model.admit(times[k].expand(len(x), 1), x, a, s))

        return oracle

    def simple_rule(self, noise: Noise) -> Tensor:
        if not hasattr(self, "constant"):
            self.constant = best_constant(self.model, 0 * self.options[0], noise.select(slice(256)), 12)
        return hold(self.model, self.constant, noise).total(self.model)


def reference(problem: Valley) -> Lattice | None:
    plain = problem.reservoirs == 2 and problem.hurst == 0.5 and not problem.inflow_vol
    return Lattice(problem) if plain and problem.steps in (12, 24, 48) else None
