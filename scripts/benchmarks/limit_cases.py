"""Problems with limits, linear costs or controlled noise, written as a user would, each with a `reference()`."""

import math

import torch
from lattice import Lattice

import deepshjb as ds
from deepshjb.model.rollout import Rule as Decision
from deepshjb.model.rollout import hold, rollout
from deepshjb.problems import Inventory as _Inventory
from deepshjb.problems import Storage, inventory_reference
from deepshjb.problems._reference import Reference, Truth
from deepshjb.problems._store import Store


class Shop(ds.Problem):
    """`inventory` without a transition: x is the stock after the last order, and s the demand since."""

    concave = True

    def __init__(self, most=1000.0):
        super().__init__(10.0, 10, 1, 1, 0, ds.Box([0.0], [most]))

    def initial_state(self, z):
        return 10 + 0 * z

    def factors(self, t, w):
        return torch.cat([0 * w[:, :1], 800 * torch.special.ndtr(w.diff(dim=1))], 1)

    def drift(self, t, x, a, s):
        return a - s

    def upkeep(self, stock):
        return stock.relu() + 15 * (-stock).relu()

    def running_reward(self, t, x, a, s):
        return -(35 * a + self.upkeep(x - s)).sum(-1)

    def terminal_reward(self, x, s):
        return (35 * (x - s) - self.upkeep(x - s)).sum(-1)

    def reference(self):
        level = inventory_reference.reference(_Inventory()).level
        return Rule(self, lambda k, x, s: (level - x + s).relu(), lambda k, x, s: (400 - x + s).relu())


class Rule(Reference):
    """A policy that is known to be the best, and a simple one: each (k, x, s) -> a, or a constant."""

    def __init__(self, problem, best, simple):
        super().__init__(problem)
        self.best, self.simple = best, simple

    def along(self, dw):
        return lambda k, x, s: Truth(self.best(k, x, s))

    def simple_rule(self, noise):
        model = self.model
        if callable(self.simple):
            return rollout(
                model, noise, model.factors(noise), Decision.of(lambda k, t, x, s: self.simple(k, x, s))
            ).total(model)
        return hold(model, noise.z.new_tensor(self.simple), noise).total(model)


class Dams(ds.Problem):
    """Two dams, three steps and no noise, with steep penalties for limits, after SDDP.jl's hydro valley.

    The best plan earns 835, and the best constant 830.
    """

    concave = True

    def __init__(self):
        super().__init__(3.0, 3, 2, 0, 0, ds.Box([0.0, 0.0], [70.0, 70.0]))

    def initial_state(self, z):
        return 200 + 0 * z

    def drift(self, t, x, a, s):
        return torch.stack([-a[..., 0], a[..., 0] - a[..., 1]], -1)

    def running_reward(self, t, x, a, s):
        power = torch.minimum(torch.minimum(1.1 * a, a + 5), 0.5 * a + 35).sum(-1)
        return (1 + t[..., 0]) * power + self.terminal_reward(x, s)

    def terminal_reward(self, x, s):
        return -1000 * ((-x).relu() + (x - 200).relu()).sum(-1)

    def reference(self):
        return Rule(self, lambda k, x, s: x.new_tensor([70.0 if k else 60.0, 70.0]).expand_as(x), [200 / 3, 70.0])


class HardStorage(Storage):
    """`storage` with no wear, and limits in place of its penalty."""

    best_control = ds.Problem.best_control

    def __init__(self, steps=48):
        super().__init__(hurst=0.5, steps=steps)

    def running_reward(self, t, x, a, s):
        return -(s * a).sum(-1)

    def constraints(self, t, x, a, s):
        level = x + 4 * a / self.steps
        return torch.cat([level, 1 - level], -1)

    def reference(self):
        def price(k, u):
            return (math.sin(2 * math.pi * k / self.steps) + u) / 2

        return Store(self, self.kernel, price, torch.linspace(0, 1, 241).double(), lambda k: (0, 1), speed=4)


class Borrower(ds.Problem):
    """Consume for 30 years from a risky income that rises and falls, and never owe more than 1."""

    concave = True

    def __init__(self, steps=30):
        super().__init__(30.0, steps, 1, 1, 0, ds.Box([0.01], [20.0]))

    def initial_state(self, z):
        return 0 * z

    def markov(self, t, w):
        return 0.3 + (0.8 * torch.sin(math.pi * t / 30) + 0.12 * w - 0.5).exp()

    factors = markov

    def drift(self, t, x, a, s):
        return 0.03 * x + s - a

    def running_reward(self, t, x, a, s):
        return -(torch.exp(-0.04 * t) / a).sum(-1)

    def terminal_reward(self, x, s):
        return -0.6 * math.exp(-1.2) * (-x / 2).exp().sum(-1)

    def constraints(self, t, x, a, s):
        return x + self.drift(t, x, a, s) * self.horizon / self.steps + 1

    def reference(self):
        return Lattice(self, [torch.linspace(0, 1, 161) ** 2 * 60 - 1], torch.logspace(-2, math.log10(20), 33))


class Portfolio(ds.Problem):
    """Logarithmic utility from shares in correlated assets, whose returns load on two signals."""

    def __init__(self, assets=10, steps=20):
        super().__init__(5.0, steps, 1, 2, assets, ds.Simplex(assets))
        generator = torch.Generator().manual_seed(0)
        self.root = 0.25 * torch.eye(assets) + 0.04 * torch.randn(assets, assets, generator=generator) + 0.03
        self.premium = 0.05 + 0.02 * torch.randn(assets, generator=generator)
        self.loadings = 0.015 * torch.randn(2, assets, generator=generator)

    def initial_state(self, z):
        return 1 + 0 * z

    def factors(self, t, w):
        return w

    def growth(self, a, s):
        return (a * (self.premium + s @ self.loadings)).sum(-1, keepdim=True) - (a @ self.root).square().sum(
            -1, True
        ) / 2

    def transition(self, t, x, a, s, news):
        risk = (a @ self.root * news.dw_private).sum(-1, keepdim=True)
        return x * (self.growth(a, s) * self.horizon / self.steps + risk).exp()

    def terminal_reward(self, x, s):
        return x.log().sum(-1)

    def reference(self):
        """Such an investor is myopic."""
        covariance, premium, loadings = (v.double() for v in (self.root @ self.root.T, self.premium, self.loadings))
        rate = 1 / torch.linalg.eigvalsh(covariance)[-1]

        def best(k, x, s):
            a = 0 * (s @ loadings)
            for _ in range(60):
                a = self.controls.project(a + rate * (premium + s @ loadings - a @ covariance))
            return a

        def losses(paths):
            s = paths.s[:-1]
            gaps = rule.problem.growth(best(0, None, s), s) - rule.problem.growth(paths.a, s)
            return gaps.sum((0, 2)) * rule.model.dt

        rule = Rule(self, best, best(0, None, torch.zeros(1, 2).double())[0].tolist())
        rule.losses = losses
        return rule


class Spread(ds.Problem):
    """Follow W at a proportional cost, so that the best control is often exactly 0."""

    concave = True

    def __init__(self, steps=30):
        super().__init__(1.0, steps, 1, 1, 0, ds.Box([-10.0], [10.0]))

    def initial_state(self, z):
        return 0.3 * z

    def factors(self, t, w):
        return w

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + 0.1 * a.abs()).sum(-1)

    def reference(self):
        return Lattice(self, [torch.linspace(-4, 4, 101)], torch.linspace(-10, 10, 11), w_nodes=91, points=5)
