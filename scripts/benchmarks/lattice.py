"""Dynamic programming for any problem with one or two states and one control. It shares no solver code.

Its factors must be a function of (t, W_t), for at most one common noise, which must not enter the step itself.
"""

import itertools

import torch

import deepshjb as ds
from deepshjb.model import News
from deepshjb.model.rollout import hold
from deepshjb.problem import has_constraints, has_transition
from deepshjb.problems._grids import normal_quadrature
from deepshjb.problems._reference import Reference, Truth

_FINER, _W_POINTS = 4, 15


def _refined(values, dim):
    """With `_FINER` times as many cells along `dim`, by cubic interpolation.

    Read linearly, a coarse table has a crease at each node, and a search over controls takes those for gains.
    """
    v = values.movedim(dim, -1)
    v = torch.cat([2 * v[..., :1] - v[..., 1:2], v, 2 * v[..., -1:] - v[..., -2:-1]], -1)
    u, bends = torch.arange(_FINER).double() / _FINER, v.diff(n=2)[..., None]
    left, right = bends[..., :-1, :], bends[..., 1:, :]
    # Beside a cliff a cubic would overshoot, and the search would feed on that.
    most = 1.5 * torch.minimum(left.abs(), right.abs()) * (left * right > 0)
    bend = torch.lerp(left, right, (1 + u) / 3).clamp(-most, most)
    fine = torch.lerp(v[..., 1:-2, None], v[..., 2:-1, None], u) - u * (1 - u) / 2 * bend
    return torch.cat([fine.flatten(-2), v[..., -2:-1]], -1).movedim(-1, dim)


class Lattice(Reference):
    """`axes` are the nodes of each state, and `options` the controls to try, both increasing.

    The policy looks one step ahead with the tables, so it is as good between the nodes as on them.
    """

    def __init__(self, problem, axes, options, w_nodes=61, points=7, rule=None):
        super().__init__(problem)
        problem, self.dt, self.rule = self.problem, self.model.dt, rule
        self.options = options.double()
        w = torch.linspace(-4.5, 4.5, w_nodes) * problem.horizon**0.5 if problem.common_dim else torch.zeros(1)
        self.nodes = [axis.double() for axis in (w, *axes)]
        self.axes = [_refined(axis, 0).sort().values if len(axis) > 1 else axis for axis in self.nodes]
        z, self.chance = normal_quadrature(points) if problem.private_dim else torch.eye(2).double()[:, 1:]
        self.z = z * self.dt**0.5
        self.tables = self._solve()

    def _solve(self):
        """For each step k, the mean of v one step later over that step's ΔW, on the fine `axes`."""
        n, self.tables = self.problem.steps, {}
        fine, nodes = torch.cartesian_prod(*self.axes), torch.cartesian_prod(*self.nodes)
        value = self.problem.terminal_reward(fine[:, 1:], self.factor(n, fine[:, :1])).view([*map(len, self.axes)])
        w, (z, chance) = self.axes[0], normal_quadrature(_W_POINTS)
        move = torch.eye(len(w)).double()
        if len(w) > 1:
            place = ((w[:, None] + z * self.dt**0.5 - w[0]) / (w[1] - w[0])).clamp(0, len(w) - 1)
            move = chance @ (1 - (place[..., None] - torch.arange(len(w))).abs()).relu()
        for k in reversed(range(n)):
            self.tables[k] = torch.tensordot(move, value, 1)
            value = self._best(k, nodes[:, 1:], nodes[:, :1])[1].view([*map(len, self.nodes)])
            for dim in range(len(w) == 1, value.ndim):
                value = _refined(value, dim)
        return self.tables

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
        total = 0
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
        private = self.z[:, None, None, None].expand(*lead[:-1], 1)
        news = News(s.expand(lead), 0 * private[..., : problem.common_dim], private[..., : problem.private_dim])
        many = [v.expand(lead) for v in (t, x, a, s)]
        if has_transition(problem):
            after = problem.transition(*many, news)
        else:
            after = x + problem.drift(t, x, a, s) * self.dt + problem.diffusion(*many[:2], many[3], *news[1:])
        later = self._read(self.tables[k], w, after)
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
