"""Seeded small problems of many kinds, each with a lattice for its reference.

Seeds below 5000 are for development. The benchmark reports on seeds from 5000, which no choice has seen.
"""

import math
import random

import torch
from generated_stores import GeneratedStore
from lattice import Lattice

import deepshjb as ds
from deepshjb.model.noise import Stream

FIRST_REPORTED, REPORTED = 5000, 60


class _Generated(ds.Problem):
    """In its own units the state is y, the control u and the time 0 to 1; the solver sees them rescaled.

    With two states the control drives the second, a speed, and the rewards read the first.
    """

    def __init__(self, seed):
        pick = random.Random(seed)
        self.dim = pick.choice([1, 1, 1, 2])
        self.motion = pick.choice(["free", "reverting", "pendulum", "wells"])
        self.landscape = pick.choice(["square", "distance", "hills", "hills", "price"])
        self.cost = pick.choice(["square", "square", "proportional", "linear", "quartic"])
        self.signal = pick.choice(["none", "walk", "walk", "heavy"]) if self.dim == 1 else "none"
        self.noise = pick.choice([0.0, 0.05, 0.3, 0.5])
        self.risky = hasattr(self, "transition") and pick.random() < 0.6  # the control scales the noise
        self.limited = self.dim == 1 and (self.landscape == "price" or pick.random() < 0.15)
        self.weight, self.goal, self.spread = pick.uniform(0.05, 0.4), pick.uniform(-1, 1), pick.choice([0.0, 0.3, 0.7])
        self.reach = pick.choice([1.5, 3.0])
        if self.limited:  # the limits must be within reach of the control
            self.motion, self.noise, self.risky, self.spread = "free", 0.0, False, min(self.spread, 0.3)
        if self.landscape == "price" and (self.dim == 2 or self.signal == "none"):
            self.landscape = "distance"
        if not self.noise and self.signal == "none":  # or one constant control might do all that can be done
            self.spread = 0.3 if self.limited else 0.7
        self.loose = pick.choice([1, 1, 30, 1000]) if self.cost in ("square", "quartic") else 1
        odd = pick.random() < 0.5
        self.unit, self.rate, self.money, span = (10 ** pick.uniform(-3, 4) if odd else 1.0 for _ in range(4))
        self.origin = self.unit * pick.choice([0, 20]) * odd
        bound = self.rate * self.reach * self.loose
        controls = ds.Box([0.0 if self.cost == "linear" and not self.limited else -bound], [bound])
        noises = int(self.signal != "none"), int(self.noise > 0)
        super().__init__(span, pick.choice([8, 12, 20]), self.dim, *noises, controls)

    def describe(self):
        flags = [name for name in ("limited", "risky", "transition") if getattr(self, name, False)]
        kinds = [self.motion, self.landscape, self.cost, self.signal]
        return " ".join([f"d={self.dim}", *kinds, f"noise={self.noise}", f"loose={self.loose}", *flags])

    def initial_state(self, z):
        return self.origin + self.unit * self.spread * z.clamp(-3, 3)

    def markov(self, t, w):
        w = w[..., : self.common_dim] / self.horizon**0.5
        return (w - t / self.horizon / 2).exp() - 1 if self.signal == "heavy" else w

    factors = markov

    def velocity(self, x, a):
        y, u = (x - self.origin) / self.unit, a / self.rate
        place = y[..., :1]
        if self.motion == "wells":
            u = u + 2 * torch.tanh(place - place**3)
        elif self.motion != "free":
            u = u + (-place if self.motion == "reverting" else 1.5 * torch.sin(2 * place))
        u = u - 0.8 * (self.cost == "linear" and not self.limited)
        return self.unit * (u if self.dim == 1 else torch.cat([2 * y[..., 1:], 2 * u - y[..., 1:]], -1))

    def jolt(self, dw_private):
        jolt = self.unit * self.noise * dw_private.sum(-1, keepdim=True) / self.horizon**0.5
        return jolt if self.dim == 1 else torch.cat([0 * jolt, jolt], -1)

    def place(self, t, x, s):
        y = (x[..., 0] - self.origin) / self.unit - self.goal * torch.cos(3 * t) - s.sum(-1)
        if self.landscape == "hills":
            return torch.cos(2.5 * y) + 0.2 * torch.tanh(y)
        return {"square": -y * y, "distance": -y.abs(), "price": 0 * y}[self.landscape]

    def running_reward(self, t, x, a, s):
        u, t = a[..., 0] / self.rate, t[..., 0] / self.horizon
        cost = {"square": u * u, "proportional": u.abs(), "linear": u, "quartic": u * u * u * u / 2}[self.cost]
        trade = -u * (s.sum(-1) + torch.sin(2 * math.pi * t)) if self.landscape == "price" else 0
        return self.money / self.horizon * (self.place(t, x, s) + trade - self.weight * cost)

    def terminal_reward(self, x, s):
        return self.money / 2 * self.place(torch.ones_like(x[..., 0]), x, s)

    def _rows(self, t, x, a, s):
        y = (x + self.velocity(x, a) / self.steps - self.origin) / self.unit
        return torch.cat([y + 1, 1 - y], -1)

    def reference(self):
        if self.limited:
            axes = [torch.linspace(-1, 1, 161)]
        elif self.dim == 1:
            axes = [torch.linspace(-2.3, 2.3, 161 if self.common_dim else 801).sinh() * 1.6]
        else:
            axes = [torch.linspace(-1.7, 1.7, n).sinh() * 2.2 for n in (121, 71)]
        options = torch.linspace(-1, 1, 9).double() * self.reach
        if self.loose > 1:
            options = torch.linspace(-3, 3, 13).double().sinh() * 2
        options = (options * self.rate).clamp(self.controls.low, self.controls.high).unique()
        lattice = Lattice(
            self,
            [self.origin + self.unit * axis.double() for axis in axes],
            options,
            91 if self.signal == "heavy" else 61,
            5,
        )
        if self.dim == 1:
            return lattice
        # With little noise the paths keep to a few cells, so solve again with the nodes crowded around them.
        x = lattice.play(lattice.model.draw(256, Stream(options, "lattice"))).x.flatten(0, 1)
        widths = (x.std(0) / 2).clamp(min=0.1 * self.unit)
        ends = (6 * self.unit / widths).asinh()
        axes = [
            c + w * torch.linspace(-e, e, n).double().sinh() for c, w, e, n in zip(x.mean(0), widths, ends, (161, 111))
        ]
        return Lattice(self, axes, options, points=5)


class _Equation(_Generated):
    def drift(self, t, x, a, s):
        return self.velocity(x, a) / self.horizon

    def diffusion(self, t, x, s, dw, dw_private):
        return self.jolt(dw_private)


class _Step(_Generated):
    def transition(self, t, x, a, s, news):
        risk = 0.5 + (a / self.rate).tanh() / 2 if self.risky else 1
        return x + self.velocity(x, a) / self.steps + self.jolt(news.dw_private) * 1.5 * risk


def generated(seed):
    problem = (_Step if random.Random(f"kind {seed}").random() < 0.35 else _Equation)(seed)
    if problem.limited:
        problem.__class__ = type("Limited", (type(problem),), {"constraints": _Generated._rows})
    return problem


def reported(seed):
    """Every other one is a store."""
    return GeneratedStore(seed) if seed % 2 else generated(seed)
