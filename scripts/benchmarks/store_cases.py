"""Small stores with linear costs, restated from public questions and examples, each with a `reference()`."""

import math

import torch
from limit_cases import Rule

import deepshjb as ds
from deepshjb.drivers import convolve
from deepshjb.problems._chain import Chain
from deepshjb.problems._reference import Reference


class RoundTrip(ds.Problem):
    """Lossy batteries of 4 MWh that must end the day at least half full, as they began. Each has its own price."""

    concave = True

    def __init__(self, count=1):
        super().__init__(24.0, 24, count, count, 0, ds.Box([0.0] * 2 * count, [1.0] * 2 * count))
        self.count, self.kernel = count, 4 * 0.7 ** torch.arange(24.0)

    def initial_state(self, z):
        return torch.full_like(z, 2.0)

    def price(self, t, u):
        return 50 + 10 * torch.sin(math.pi * t / 12) + u

    def factors(self, t, w):
        return self.price(t, convolve(self.kernel, w))

    def drift(self, t, x, a, s):
        charge, discharge = a.chunk(2, -1)
        return charge - discharge

    def running_reward(self, t, x, a, s):
        charge, discharge = a.chunk(2, -1)
        return (s * (0.85 * discharge - charge)).sum(-1)

    def constraints(self, t, x, a, s):
        level = x + self.drift(t, x, a, s)
        return torch.cat([level - (t - 21).relu(), 4 - level], -1)

    def reference(self):
        return Chain(self, self.kernel, self.price, torch.arange(5), torch.tensor([[0, 0], [1, 0], [0, 1]]))


class SmallStore(ds.Problem):
    """Three units of room, at a price that walks about a wave."""

    concave = True

    def __init__(self):
        super().__init__(12.0, 12, 1, 1, 0, ds.Box([-1.0], [1.0]))

    def initial_state(self, z):
        return torch.zeros_like(z)

    def price(self, t, u):
        return 50 + 10 * torch.sin(t / 2) + u

    def factors(self, t, w):
        return self.price(t, 3 * w)

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -(s * a)[..., 0]

    def constraints(self, t, x, a, s):
        return torch.cat([x + a, 3 - (x + a)], -1)

    def reference(self):
        return Chain(self, torch.full((12,), 3.0), self.price, torch.arange(4), torch.tensor([[-1], [0], [1]]))


class FinalStock(ds.Problem):
    """Be rid of 1500 in three steps of at most 1000, at a rising cost. The best plan costs 850,000."""

    concave = True

    def __init__(self):
        super().__init__(3.0, 3, 1, 0, 0, ds.Box([0.0], [1000.0]))

    def initial_state(self, z):
        return torch.full_like(z, 1500.0)

    def drift(self, t, x, a, s):
        return -a

    def running_reward(self, t, x, a, s):
        return -(a * (550 + 50 * t))[..., 0]

    def constraints(self, t, x, a, s):
        left = x - a
        return torch.cat([left, 1000 * (2 - t) - left], -1)

    def reference(self):
        return Rule(self, lambda k, x, s: x.clamp(max=1000), [500.0])


class Known(Reference):
    """Only the optimum is known, from a linear programme. `noise` gives paths that are the whole law."""

    def __init__(self, problem, optimum, noise=lambda drawn: drawn):
        super().__init__(problem)
        self.optimum, self.noise = optimum, noise


class DailyCycle(ds.Problem):
    """Known prices, and at most one full cycle a day. The states are the level, and what was drawn today."""

    concave, keep = True, math.sqrt(0.9)

    def __init__(self):
        super().__init__(48.0, 48, 2, 0, 0, ds.Box([0.0, 0.0], [1.0, 1.0]))

    def initial_state(self, z):
        return torch.zeros_like(z)

    def moved(self, x, a):
        drawn = a[..., 1:] / self.keep
        return x + torch.cat([self.keep * a[..., :1] - drawn, drawn], -1)

    def transition(self, t, x, a, s, news):
        level, drawn = self.moved(x, a).split(1, -1)
        return torch.cat([level, drawn * (t.round() % 24 < 23)], -1)

    def running_reward(self, t, x, a, s):
        price = 30 + t / 2 + 45 * torch.cos(math.pi * (t - 19) / 12) + 35 * torch.cos(math.pi * (t - 7) / 6)
        return price[..., 0] * (a[..., 1] - a[..., 0])

    def constraints(self, t, x, a, s):
        moved = self.moved(x, a)
        return torch.cat([moved[..., :1], 2 - moved], -1)

    def reference(self):
        return Known(self, 480.875)


class PeakCharge(ds.Problem):
    """A charge on the highest of three net loads, each one of nine. The states are the energy and that peak."""

    def __init__(self):
        super().__init__(4.0, 4, 2, 1, 0, ds.Box([-1.0], [0.4]))
        hours = ((10, 12, 14), (4, 2, 3)), ((9, 8, 12), (1, 0, 2)), ((12, 14, 8), (4, 0, 2))
        self.loads = torch.tensor([[use - sun for use in uses for sun in suns] for uses, suns in hours] + [[0.0] * 9])

    def initial_state(self, z):
        return z.new_tensor([10.0, 0.0]).expand_as(z)

    def factors(self, t, w):
        ninth = (9 * torch.special.ndtr(w.diff(dim=1)[..., 0])).long().clamp(max=8)
        return torch.nn.functional.pad(self.loads[torch.arange(4), ninth], (1, 0))[..., None]

    def bought(self, t, a):
        return 950 * a * (t > 0.5)

    def transition(self, t, x, a, s, news):
        bought = self.bought(t, a)
        return torch.cat([x[..., :1] + bought, torch.maximum(x[..., 1:], s + bought)], -1)

    def running_reward(self, t, x, a, s):
        return -0.05 * (s + self.bought(t, a))[..., 0]

    def terminal_reward(self, x, s):
        return -7 * x[..., 1] - 0.05 * (950 - x[..., 0])

    def constraints(self, t, x, a, s):
        energy = x[..., :1] + self.bought(t, a)
        return torch.cat([energy, 950 - energy], -1)

    def reference(self):
        def tree(drawn):
            ninths = torch.special.ndtri((torch.arange(9) + 0.5) / 9).to(drawn.dw)
            dw = torch.cartesian_prod(ninths, ninths, ninths, ninths[:1]).T[..., None]
            return drawn.select(torch.zeros(729, dtype=torch.long))._replace(dw=dw)

        return Known(self, -96.745, tree)
