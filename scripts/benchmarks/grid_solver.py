"""Dynamic programming for one state and at most one factor, a function of (t, W_t). It shares no solver code."""

import torch

from deepshjb import Finite
from deepshjb.problem import has_best_control
from deepshjb.problems._grids import normal_quadrature
from deepshjb.problems._reference import Reference, Truth


def _stencil(share, count):
    """The three nearest of `count` nodes on [0, 1], with their Lagrange weights."""
    position = share.clamp(0, 1) * (count - 1)
    node = position.round().long().clamp(1, count - 2)
    u = position - node
    return [(node - 1, u * (u - 1) / 2), (node, 1 - u * u), (node + 1, u * (u + 1) / 2)]


class GridSolver(Reference):
    """The optimum on x in [low, high]; or with `iterate=n`, the paper's vⁿ from a⁰ = 0 and its argmax aⁿ⁺¹."""

    def __init__(self, problem, low, high, nodes=101, iterate=None):
        super().__init__(problem)
        problem, self.low, self.high = self.problem, low, high
        self.dt, self.reach = problem.horizon / problem.steps, 5 * problem.horizon**0.5
        x = torch.linspace(low, high, nodes, dtype=torch.float64)
        w = torch.linspace(-self.reach, self.reach, 61 if problem.common_dim else 1, dtype=torch.float64)
        self.shape = len(w), len(x)
        self.w, self.x = torch.cartesian_prod(w, x).T[..., None]
        times = torch.arange(problem.steps + 1, dtype=torch.float64)[:, None] * self.dt
        self.s = problem.factors(times, self.w[:, None].expand(-1, len(times), problem.common_dim))
        if problem.common_dim:
            z, weight = normal_quadrature(4)
            self.z, self.weight = torch.cartesian_prod(z, z), torch.outer(weight, weight).flatten()
        else:  # many even points, which cope with a jump
            z = torch.linspace(-4.5, 4.5, 91, dtype=torch.float64)
            self.z, self.weight = torch.stack([0 * z, z], 1), (-(z**2) / 2).softmax(0)
        policy = None if iterate is None else [torch.zeros_like(self.x)] * problem.steps
        for _ in range(1 + (iterate or 0)):
            self.tables = self._sweep(policy)
            policy = [table[0, :, None] for table in self.tables]
        z, weight = normal_quadrature(21)
        start = problem.initial_state(z[:, None])
        self.optimum = float(self._read(self.tables[0], start, 0 * start)[1] @ weight)

    def _read(self, tables, x, w):
        """Tables (c, nodes) at points (..., 1), by interpolation that is exact for quadratics: (c, ...)."""
        rows, columns = self.shape
        across = _stencil((x[..., 0] - self.low) / (self.high - self.low), columns)
        down = _stencil((w[..., 0] / self.reach + 1) / 2, rows) if rows > 1 else [(0, 1.0)]
        return sum(tables[:, i * columns + j] * (u * v) for i, u in down for j, v in across)

    def _sweep(self, policy):
        problem, tables = self.problem, []
        value = problem.terminal_reward(self.x, self.s[:, -1])
        a = torch.zeros_like(self.x)
        for k in reversed(range(problem.steps)):
            t, s = torch.full_like(self.x, k * self.dt), self.s[:, k]
            if policy is not None:
                a = policy[k]
            elif has_best_control(problem) and not isinstance(problem.controls, Finite):
                for _ in range(7):
                    a = problem.best_control(t, self.x, self._carry(value, t, a, s)[1][:, None], s)
            else:
                a = self._search(value, t, s)
            value, p, psi = self._carry(value, t, a, s)
            greedy = a if policy is None else problem.best_control(t, self.x, p[:, None], s)
            tables.insert(0, torch.stack([greedy[:, 0], value, p, psi]))
        return tables

    def _search(self, value, t, s):
        controls = self.problem.controls
        if isinstance(controls, Finite):
            options = controls.points
        else:
            options = torch.lerp(controls.low, controls.high, torch.linspace(0, 1, 121).double()[:, None])
        values = torch.stack([self._carry(value, t, a.expand_as(self.x), s, False)[0] for a in options])
        return options[values.argmax(0)]

    def _carry(self, value, t, a, s, slopes=True):
        """v, p and ψ one step earlier, under the control a."""
        problem, count = self.problem, len(self.z)
        dw, private = (self.z * self.dt**0.5)[:, None].expand(-1, len(a), -1).split(1, -1)
        tq, xq, sq = (v.expand(count, -1, -1) for v in (t, self.x, s))
        shock = problem.diffusion(tq, xq, sq, dw[..., : problem.common_dim], private[..., : problem.private_dim])
        tables = value[None]
        if slopes:
            table = value.view(self.shape)
            by_x = torch.gradient(table, spacing=(self.high - self.low) / (self.shape[1] - 1), dim=1)[0]
            by_w = torch.gradient(table, spacing=self.reach / 30, dim=0)[0] if problem.common_dim else 0 * table
            tables = torch.stack([table, by_x, by_w]).flatten(1)
        after = self.x + problem.drift(t, self.x, a, s) * self.dt + shock
        means = self.weight @ self._read(tables, after, self.w + dw)
        means[0] += problem.running_reward(t, self.x, a, s) * self.dt
        return means

    def along(self, dw):
        w = (dw.cumsum(0) - dw).sum(-1, keepdim=True)

        def oracle(k, x, s):
            a, value, p, psi = self._read(self.tables[k], x, w[k])
            psi = psi[:, None] if self.problem.common_dim else None
            return Truth(self.problem.controls.project(a[:, None]), value, p[:, None], psi)

        return oracle
