"""Dynamic programming for one store that trades at a price driven by an autoregression U."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..drivers import loadings
from ..model.rollout import Paths
from ..problem import Problem
from ._grids import autoregression, bilinear, interpolate
from ._reference import Oracle, Reference, Truth

_NODES = 401  # of the grid


class Store(Reference):
    """The state moves at `speed`·a, and the reward is linear in a. So the best move is towards a level y*(k, U).

    `kernel` (N,) makes U from the increments, `factor(k, U)` gives s, and `room(k)` the bounds of X_k. The value is
    exact in x if every limit and every full step falls on the `levels`.
    """

    def __init__(
        self,
        problem: Problem,
        kernel: Tensor,
        factor: Callable[[int, Tensor], Tensor],
        levels: Tensor,
        room: Callable[[int], tuple[float, float]],
        speed: float = 1.0,
    ) -> None:
        super().__init__(problem)
        model, self.kernel, self.levels, self.move = self.model, kernel.cpu().double(), levels, speed * self.model.dt
        self.nodes, chances = autoregression(self.kernel, model.dt, _NODES)
        x = levels[:, None].expand(_NODES, -1, 1)
        self.targets: list[Tensor] = []
        self.values: list[Tensor] = []
        self.means: list[Tensor] = []  # of the next value
        for k in reversed(range(model.steps)):
            t = torch.full_like(x, k * model.dt)
            s = factor(k, self.nodes)[:, None, None].expand_as(x)
            if k == model.steps - 1:
                mean = self.last(x, s, factor(k + 1, self.nodes)[:, None, None].expand_as(x), chances)
            else:
                mean = chances @ self.values[0]
            low, high = room(k + 1)
            price = model.running_reward(t, x, 0 * x + 1, s) - model.running_reward(t, x, 0 * x, s)
            inside = (levels >= low - 1e-9) & (levels <= high + 1e-9)
            target = levels[torch.where(inside, mean + price * levels / self.move, -torch.inf).argmax(1)]
            a = model.admit(t, x, (target[:, None, None] - x) / self.move, s)
            self.targets.insert(0, target)
            self.means.insert(0, mean.float())
            self.values.insert(
                0, model.running_reward(t, x, a, s) + interpolate(mean, levels, (x + a * self.move)[..., 0])
            )
        start = self.problem.initial_state(levels.new_zeros(1, 1))[0]
        self.optimum = float(interpolate(self.values[0][_NODES // 2], levels, start))

    def last(self, x: Tensor, s: Tensor, following: Tensor, chances: Tensor) -> Tensor:
        """The terminal reward (U, level) that the last step expects."""
        return chances @ self.model.terminal_reward(x, following)

    def along(self, dw: Tensor) -> Oracle:
        u, times = loadings(self.kernel) @ dw[..., 0], self.model.times(dw)

        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            target = interpolate(self.targets[k], self.nodes, u[k])[:, None]
            value = bilinear(self.values[k], self.nodes, self.levels, u[k], x[:, 0])
            return Truth(self.model.admit(times[k].expand_as(x), x, (target - x) / self.move, s), value)

        return oracle

    def losses(self, paths: Paths) -> Tensor:
        u = loadings(self.kernel) @ paths.dw[..., 0]
        oracle = self.along(paths.dw)
        lost = 0 * paths.t[0, :, 0]
        for k, (t, x, a, s) in enumerate(zip(*paths.points)):
            for sign, control in ((1, oracle(k, x, s).control), (-1, a)):
                later = bilinear(self.means[k], self.nodes, self.levels, u[k], (x + control * self.move)[:, 0])
                lost += sign * (self.model.running_reward(t, x, control, s) + later)
        return lost
