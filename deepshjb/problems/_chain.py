"""Dynamic programming for one state that a list of controls keeps on even levels, under an autoregression U."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..drivers import loadings
from ..model import News
from ..model.rollout import Paths
from ..problem import Problem
from ._grids import autoregression, bilinear, interpolate
from ._reference import Oracle, Reference, Truth

_NODES = 401  # of the grid


class Chain(Reference):
    """`kernel` (N,) makes U from the increments, and `factor(t, U)` gives s. Neither step nor limits may read s.

    Some best policy must take only the `options` (n, l), and keep to the `levels`.
    """

    def __init__(
        self,
        problem: Problem,
        kernel: Tensor,
        factor: Callable[[Tensor, Tensor], Tensor],
        levels: Tensor,
        options: Tensor,
    ) -> None:
        super().__init__(problem)
        self.kernel = kernel.cpu().double()
        self.levels = levels.double()
        self.options = options.double()
        self.nodes, chances = autoregression(self.kernel, self.model.dt, _NODES)
        self.times = self.model.times(self.levels)
        u, x = torch.cartesian_prod(self.nodes, self.levels).split(1, -1)
        value = self.model.terminal_reward(x, factor(self.times[-1], u))
        self.means: dict[int, Tensor] = {}  # of the next value
        for k in reversed(range(problem.steps)):
            self.means[k] = chances @ value.view(_NODES, -1)
            value = self._best(k, u[:, 0], x, factor(self.times[k], u))[1]
        start = self.problem.initial_state(self.levels.new_zeros(1, 1))[0]
        self.optimum = float(interpolate(value.view(_NODES, -1)[_NODES // 2], self.levels, start))

    def _worth(self, k: int, u: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        t = self.times[k].expand_as(x)
        after = self.model.step(t, x, a, s, News(s, 0 * x, x[:, :0]))[:, 0]
        return self.model.running_reward(t, x, a, s) + bilinear(self.means[k], self.nodes, self.levels, u, after)

    def _best(self, k: int, u: Tensor, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        t = self.times[k].expand_as(x)
        tried = torch.stack([self.model.admit(t, x, a.expand(len(x), -1), s) for a in self.options])
        value, best = torch.stack([self._worth(k, u, x, a, s) for a in tried]).max(0)
        return tried[best, torch.arange(len(x))], value

    def along(self, dw: Tensor) -> Oracle:
        u = loadings(self.kernel) @ dw[..., 0]
        return lambda k, x, s: Truth(*self._best(k, u[k], x, s))

    def losses(self, paths: Paths) -> Tensor:
        u, lost = loadings(self.kernel) @ paths.dw[..., 0], 0 * paths.t[0, :, 0]
        for k, (_, x, a, s) in enumerate(zip(*paths.points)):
            lost += self._best(k, u[k], x, s)[1] - self._worth(k, u[k], x, a, s)
        return lost
