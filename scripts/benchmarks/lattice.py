"""Dynamic programming for any problem with one or two states and one control. It shares no solver code.

Its factors must be a function of (t, W_t), for at most one common noise, or of the last increment alone.
"""

import itertools

import torch

import deepshjb as ds
from deepshjb.model import News
from deepshjb.problem import has_constraints, has_transition
from deepshjb.problems._grids import normal_quadrature
from deepshjb.problems._reference import Reference, Truth
from deepshjb.simulation.rollout import hold


class Lattice(Reference):
    """`axes` are the nodes of each state, and `options` the controls to try, both increasing.

    The policy looks one step ahead with the tables, so it is as good between the nodes as on them.
    """

    def __init__(self, problem, axes, options, w_nodes=61, points=7, rule=None):
        super().__init__(problem)
        problem, self.dt, self.rule = self.problem, self.model.dt, rule
        self.options = options.double()
        reach = 4.5 * problem.horizon**0.5
        w = torch.linspace(-reach, reach, w_nodes) if problem.common_dim else torch.tensor([-1.0, 1.0])
        self.axes = [w.double(), *(axis.double() for axis in axes)]
        one, none = normal_quadrature(points), (torch.zeros(1).double(), torch.ones(1).double())
        (z, p), (u, q) = (one if n else none for n in (problem.common_dim, problem.private_dim))
        self.z, self.chance = torch.cartesian_prod(z, u) * self.dt**0.5, torch.outer(p, q).flatten()
        self.shape = [len(axis) for axis in self.axes]
        nodes = torch.cartesian_prod(*self.axes)
        w, x = nodes[:, :1], nodes[:, 1:]
        self.tables = [None] * problem.steps + [problem.terminal_reward(x, self.factor(problem.steps, w))]
        for k in reversed(range(problem.steps)):
            self.tables[k] = self._best(k, x, w)[1]

    def factor(self, k, w):
        """s at step k, for W_k = w (..., 1)."""
        if hasattr(self.problem, "markov"):
            return self.problem.markov(torch.full_like(w, k * self.dt), w)
        return w[..., : self.problem.common_dim]

    def _read(self, table, w, x):
        """Multilinear interpolation. Beyond the ends it may go on falling, but not rising."""
        inside = torch.stack([v.clamp(axis[0], axis[-1]) for axis, v in zip(self.axes[1:], x.unbind(-1))], -1)
        value = self._interpolate(table, w, inside)
        if (outside := (inside != x).any(-1)).any():
            w = w.expand(*x.shape[:-1], 1)
            value[outside] = value[outside].minimum(self._interpolate(table, w[outside], x[outside]))
        return value

    def _interpolate(self, table, w, x):
        cells = []
        for axis, v in zip(self.axes, [w[..., 0], *x.unbind(-1)]):
            i = (torch.searchsorted(axis, v.contiguous()) - 1).clamp(0, len(axis) - 2)
            cells.append((i, (v - axis[i]) / (axis[i + 1] - axis[i])))
        table, total = table.view(self.shape), 0
        for corner in itertools.product((0, 1) if self.problem.common_dim else (0,), *[(0, 1)] * x.shape[-1]):
            weight = 1
            for (_, share), up in list(zip(cells, corner))[not self.problem.common_dim :]:
                weight = weight * (share if up else 1 - share)
            total = total + weight * table[tuple(i + up for (i, _), up in zip(cells, corner))]
        return total

    def _worth(self, k, x, w, a):
        """f dt + E[v one step later] for controls a (n, B, 1)."""
        problem, lead = self.problem, (len(self.z), *a.shape[:-1], -1)
        x, w, s = (v.expand(len(a), -1, -1) for v in (x, w, self.factor(k, w)))
        t = torch.full_like(a, k * self.dt)
        dw, private = (v[:, None, None, None].expand(*lead[:-1], 1) for v in self.z.T)
        news = News(self.factor(k + 1, w + dw), dw[..., : problem.common_dim], private[..., : problem.private_dim])
        many = [v.expand(lead) for v in (t, x, a, s)]
        if has_transition(problem):
            after = problem.transition(*many, news)
        else:
            after = x + problem.drift(t, x, a, s) * self.dt + problem.diffusion(*many[:2], many[3], *news[1:])
        last = k == problem.steps - 1
        later = problem.terminal_reward(after, news.s) if last else self._read(self.tables[k + 1], w + dw, after)
        worth = problem.running_reward(t, x, a, s) * self.dt + torch.tensordot(self.chance, later, 1)
        return worth.nan_to_num(-1e30, -1e30, -1e30)

    def _best(self, k, x, w, closer=4):
        """The best control (B, 1) and its worth (B,): the options first, then ever closer around the winner."""
        t, s, found = torch.full_like(w, k * self.dt), self.factor(k, w), []
        low, high = self.options[:1].expand_as(w), self.options[-1:].expand_as(w)
        if has_constraints(self.problem):
            ends = [self.problem.constraints(t, x, a, s) for a in (low, high)]
            root = low + (high - low) * ends[0] / (ends[0] - ends[1])
            floor = torch.where(ends[1] > ends[0], root, -torch.inf).amax(-1, keepdim=True).clamp(low, high)
            low, high = floor, torch.where(ends[1] < ends[0], root, torch.inf).amin(-1, keepdim=True).clamp(floor, high)
        for rows in torch.arange(len(x)).split(max(1, 2**17 // (len(self.options) * len(self.z)))):
            a = self.options[:, None, None].expand(-1, len(rows), 1)
            for _ in range(1 if isinstance(self.problem.controls, ds.Finite) else closer):
                a = a.clamp(low[rows], high[rows])
                worth, best = self._worth(k, x[rows], w[rows], a).max(0)
                below, here, above = (a[(best + i).clamp(0, len(a) - 1), torch.arange(len(rows))] for i in (-1, 0, 1))
                a = torch.stack([below, (below + here) / 2, here, (here + above) / 2, above])
            found.append((here, worth))
        return [torch.cat(column) for column in zip(*found)]

    def along(self, dw):
        w = (dw.cumsum(0) - dw).sum(-1, keepdim=True)
        return lambda k, x, s: Truth(*self._best(k, x, w[k], 8))

    def losses(self, paths):
        w, lost = (paths.dw.cumsum(0) - paths.dw).sum(-1, keepdim=True), 0
        for k, (_, x, a, _) in enumerate(zip(*paths.points)):
            lost += self._best(k, x, w[k], 8)[1] - self._worth(k, x, w[k], a[None])[0]
        return lost

    def simple_rule(self, noise):
        """The named rule, or else the best of the constant controls."""
        if self.rule is None:
            few, options = noise.select(slice(2048)), self.options
            for _ in range(1 if isinstance(self.problem.controls, ds.Finite) else 3):
                means = torch.stack([hold(self.model, a[None], few).total(self.model).mean() for a in options])
                best = int(means.nan_to_num(-torch.inf).argmax())
                self.rule = float(options[best])
                options = torch.linspace(
                    options[max(best - 1, 0)], options[min(best + 1, len(options) - 1)], 9
                ).double()
        return hold(self.model, noise.z.new_tensor([self.rule]), noise).total(self.model)
