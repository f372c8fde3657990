"""Seeded stores with returns to the start, fixed costs, modes, prices with memory, and sizes that share no divisor."""

import math
import random

import torch

import deepshjb as ds
from deepshjb.drivers import convolve, loadings
from deepshjb.model import News
from deepshjb.model.rollout import hold
from deepshjb.problems._grids import autoregression
from deepshjb.problems._reference import Reference, Truth


class GeneratedStore(ds.Problem):
    """In its own units all sizes are whole numbers; the solver sees them rescaled. With modes, x ends in the last."""

    def __init__(self, seed):
        pick = random.Random(f"store {seed}")
        self.room, self.up, self.down = pick.choice([53, 71, 97]), pick.choice([11, 17, 23]), pick.choice([13, 19, 29])
        self.modes, self.memory = pick.random() < 0.25, pick.random() < 0.35
        self.returns = not self.modes and pick.random() < 0.5
        self.charge = pick.uniform(10, 60) * (self.modes or pick.random() < 0.3)
        self.first, self.keep = pick.choice([0, self.room // 2, self.room]), pick.choice([1.0, 0.9, 0.8])
        self.unit, self.money = (10 ** pick.uniform(-2, 3) for _ in range(2))
        self.split = not self.charge and pick.random() < 0.4  # one control charges and one discharges
        self.concave, self.phase, steps = not self.charge, pick.uniform(0, 6), pick.choice([12, 16, 24])
        up, down = self.up * self.unit, self.down * self.unit
        controls = ds.Box([0, 0], [up, down]) if self.split else ds.Box([-down], [up])
        controls = ds.Finite([-down, 0, up]) if self.modes else controls
        super().__init__(steps, steps, 1 + self.modes, 1 + self.memory, 0, controls)
        lag = torch.arange(steps).double()
        self.kernels = torch.stack([pick.uniform(2, 5) * pick.uniform(0.4, 0.8) ** lag, 2 * 0.97**lag])

    def describe(self):
        flags = ("modes", "memory", "returns", "charge", "split")
        return " ".join(["store", *(name for name in flags if getattr(self, name))])

    def initial_state(self, z):
        return z.new_tensor([self.first * self.unit, 0][: self.state_dim]).expand_as(z)

    def price(self, t, u):
        return 60 + 10 * torch.sin(math.pi * t / 6 + self.phase) + u

    def factors(self, t, w):
        return self.price(t, sum(convolve(kernel, one) for kernel, one in zip(self.kernels, w.split(1, -1))))

    def flows(self, a):
        return a.split(1, -1) if self.split else (a.relu(), (-a).relu())

    def transition(self, t, x, a, s, news):
        level = x[..., :1] + (a[..., :1] - a[..., 1:] if self.split else a)
        return torch.cat([level, a.sign()], -1) if self.modes else level

    def running_reward(self, t, x, a, s):
        bought, sold = self.flows(a)
        pays = a.sign() != x[..., 1:] if self.modes else bought + sold > 0
        return self.money * (s * (self.keep * sold - bought) / self.unit - self.charge * pays)[..., 0]

    def terminal_reward(self, x, s):
        return self.money * 50 * x[..., 0] / self.unit

    def constraints(self, t, x, a, s):
        level, left = self.transition(t, x, a, s, None)[..., :1] / self.unit, self.steps - 1 - t
        if not self.returns:
            return torch.cat([level, self.room - level], -1)
        floor, ceiling = (self.first - self.up * left).relu(), (self.first + self.down * left).clamp(max=self.room)
        return torch.cat([level - floor, ceiling - level], -1)

    def reference(self):
        return _Exact(self)


class _Exact(Reference):
    """Dynamic programming on the whole levels, and on a grid in each part of the price."""

    def __init__(self, problem):
        super().__init__(problem)
        self.p = p = self.problem
        self.levels = torch.arange(p.room + 1).double() * p.unit
        count = 41 if p.memory else 201
        (fast, one), (slow, other) = (autoregression(kernel, 1.0, count) for kernel in p.kernels)
        slow, other = (slow, other) if p.memory else (torch.tensor([-1e-9, 1e-9]).double(), torch.eye(2).double())
        self.ends, self.means = (fast[-1], slow[-1]), {}
        moves = torch.tensor([-p.down, 0, p.up]) if p.modes else torch.arange(-p.down, p.up + 1)
        modes, index = torch.tensor([-1.0, 0, 1] if p.modes else [0.0]).double(), torch.arange(p.room + 1)
        x = torch.cartesian_prod(modes, self.levels).flip(-1)[:, : p.state_dim].view(len(modes), -1, p.state_dim)
        value = p.terminal_reward(x, x).expand(count, len(slow), -1, -1)
        for k in reversed(range(p.steps)):
            mean = self.means[k] = torch.einsum("ia,jb,abml->ijml", one, other, value)
            t, value = torch.full_like(x[..., :1], k), torch.tensor(-1e30).double()
            price = p.price(t[0, 0], fast[:, None] + slow)[..., None, None]
            for move in moves:
                a = self._control(0 * t + move * p.unit)
                fixed, each = (p.running_reward(t, x, a, 0 * t + s) for s in (0, 1))
                later = mean[:, :, int(move.sign()) + 1 if p.modes else 0, (index + move).clamp(0, p.room)][:, :, None]
                broken = p.constraints(t, x, a, t).clamp(max=0).sum(-1).round()
                value = torch.maximum(value, fixed + 1e3 * p.money * broken + price * (each - fixed) + later)

    def _control(self, move):
        return torch.cat([move.relu(), (-move).relu()], -1) if self.p.split else move

    def _worth(self, k, u, x, a, s):
        """For controls a (n, B, l), at the parts u (B, 2) of the price."""
        p, t = self.p, torch.full_like(a[..., :1], k)
        x, s, u = (v.expand(len(a), -1, -1) for v in (x, s, u))
        after = self.model.step(t, x, a, s, News(s, s, s))
        at = torch.cat([2 * after[..., :1] / self.levels[-1] - 1, (u / torch.stack(self.ends)).flip(-1)], -1)
        later = torch.nn.functional.grid_sample(
            self.means[k].permute(2, 0, 1, 3)[None], at[None, None], "bilinear", "border", True
        )[0, :, 0]
        later = later.gather(0, after[None, ..., 1].long() + 1)[0] if p.modes else later[0]
        return p.running_reward(t, x, a, s) + later

    def _best(self, k, u, x, s):
        if self.p.modes:
            moves = self.p.controls.points[:, None].expand(-1, len(x), 1)
        else:
            moves = torch.cat([0 * x[None], self.levels[:, None, None] - x]).clamp(
                -self.p.down * self.p.unit, self.p.up * self.p.unit
            )
        a, t = self._control(moves), torch.full_like(moves, k)
        rows = self.p.constraints(t, x.expand(len(a), -1, -1), a, t)
        worth, best = (self._worth(k, u, x, a, s) + 1e6 * self.p.money * (rows + 1e-3).clamp(max=0).sum(-1)).max(0)
        return a[best, torch.arange(len(x))], worth

    def _parts(self, dw):
        parts = [loadings(kernel) @ one for kernel, one in zip(self.p.kernels, dw.unbind(-1))]
        return torch.stack([*parts, 0 * parts[0]][:2], -1)

    def along(self, dw):
        u = self._parts(dw)
        return lambda k, x, s: Truth(*self._best(k, u[k], x, s))

    def losses(self, paths):
        u, points = self._parts(paths.dw), enumerate(zip(*paths.points))
        return sum(self._best(k, u[k], x, s)[1] - self._worth(k, u[k], x, a[None], s)[0] for k, (_, x, a, s) in points)

    def simple_rule(self, noise):
        """The best of holding a bound or 0."""
        moves = noise.z.new_tensor([[-self.p.down], [0], [self.p.up]]) * self.p.unit
        return max((hold(self.model, a, noise).total(self.model) for a in self._control(moves)), key=torch.mean)
