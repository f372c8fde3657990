"""Nonlinear problems on which local improvement fails, restated from public questions and examples."""

import math

import torch
from lattice import Lattice
from limit_cases import Rule

import deepshjb as ds
from deepshjb.problems._grids import bilinear
from deepshjb.problems._reference import Reference, Truth


class Saver(ds.Problem):
    """Consumption stays between 9 and 13, so its `floor` never binds. After SciML/NeuralPDE.jl issue 165."""

    concave = True

    def __init__(self, floor=0.001):
        super().__init__(20.0, 40, 1, 0, 0, ds.Box([floor], [40.0]))

    def initial_state(self, z):
        return 10 + 0 * z

    def drift(self, t, x, a, s):
        return 10 + 0.05 * x - a

    def running_reward(self, t, x, a, s):
        return -(torch.exp(-0.01 * t) / a).sum(-1)

    def terminal_reward(self, x, s):
        return -0.01 * (x.clamp(max=0) ** 2).sum(-1)

    def reference(self):
        """The Euler equation gives the whole plan from the last marginal value, which bisection finds."""
        k = torch.arange(40, dtype=torch.float64)
        growth, low, high = 1.025 ** (39 - k), 1e-6, 1.0
        for _ in range(60):
            price = (low * high) ** 0.5
            plan = (torch.exp(-0.005 * k) / (price * growth)).sqrt()
            last = 10 * 1.025**40 + ((10 - plan) * growth).sum() / 2
            low, high = (price, high) if -0.02 * last > price else (low, price)
        return Rule(self, lambda k, x, s: plan[k].expand_as(x), [10.0])


class Household(ds.Problem):
    """Spend a share of cash, with an income that is `poor` or 2. After QuantEcon's income fluctuation lecture."""

    def __init__(self, poor=0.5, steps=30):
        super().__init__(float(steps), steps, 1, 1, 0, ds.Box([0.01], [0.999]))
        self.poor = poor

    def factors(self, t, w):
        good = [torch.ones_like(w[:, 0], dtype=torch.bool)]
        for dw in w.diff(dim=1).unbind(1):
            good.append(torch.where(good[-1], dw > -1.644854, dw > 0.253347))
        return self.poor + (2 - self.poor) * torch.stack(good, 1).to(w.dtype)

    def initial_state(self, z):
        return 2 + 0 * z

    def drift(self, t, x, a, s):
        return 0.01 * x + s - a * (1.01 * x + s)

    def running_reward(self, t, x, a, s):
        return -(0.96**t * 2 / (a * (1.01 * x + s)).sqrt()).sum(-1)

    def reference(self):
        """A grid in the logarithm of cash, for each income."""
        cash, shares = torch.logspace(-9, 2, 900).double(), torch.linspace(0.01, 0.999, 500).double()
        chances, plans = torch.tensor([[0.6, 0.4], [0.05, 0.95]]).double(), []

        def read(table, amount):
            place = ((amount.log10() + 9) * 899 / 11).clamp(0, 898.999)
            return torch.lerp(table[place.long()], table[place.long() + 1], place % 1)

        value = torch.zeros(2, 900).double()
        for k in reversed(range(self.steps)):
            kept = 1.01 * cash[:, None] * (1 - shares)
            later = torch.stack([read(table, kept + income) for table, income in zip(value, (self.poor, 2))])
            value, best = (torch.tensordot(chances, later, 1) - 0.96**k * 2 / (shares * cash[:, None]).sqrt()).max(-1)
            plans.insert(0, shares[best])

        def best(k, x, s):
            return torch.where(s > 1.9, read(plans[k][1], 1.01 * x + s), read(plans[k][0], 1.01 * x + s))

        return Rule(self, best, [1 / 3])


class Pendulum(ds.Problem):
    """Gymnasium's pendulum, with longer steps."""

    def __init__(self, steps=50):
        super().__init__(steps / 10, steps, 2, 0, 0, ds.Box([-2.0], [2.0]))

    def initial_state(self, z):
        return torch.erf(z / 2**0.5) * z.new_tensor([math.pi, 1.0])

    def drift(self, t, x, a, s):
        speed = (x[..., 1] + 1.5 * torch.sin(x[..., 0]) + 0.3 * a[..., 0]).clamp(-8, 8)
        return torch.stack([speed, 10 * (speed - x[..., 1])], -1)

    def running_reward(self, t, x, a, s):
        angle = (x[..., 0] + math.pi) % (2 * math.pi) - math.pi
        return -(angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * a[..., 0] ** 2)

    def reference(self):
        axes = torch.linspace(-8, 8, 241), torch.linspace(-8.1, 8.1, 109)
        return Lattice(self, axes, torch.linspace(-2, 2, 5), rule=0.0)


class Car(ds.Problem):
    """Gymnasium's mountain car. Pushing along the velocity earns 92, and serves as the reference."""

    def __init__(self):
        super().__init__(160.0, 40, 2, 0, 0, ds.Box([-1.0], [1.0]))

    def initial_state(self, z):
        return torch.stack([0.1 * torch.erf(z[..., 0] / 2**0.5) - 0.5, 0 * z[..., 1]], -1)

    def drift(self, t, x, a, s):
        speed = (x[..., 1] + 0.006 * a[..., 0] - 0.01 * torch.cos(3 * x[..., 0])).clamp(-0.07, 0.07)
        place = (x[..., 0] + 4 * speed).clamp(-1.2, 0.6)
        return (torch.stack([place, speed * (place > -1.2)], -1) - x) / 4 * (x[..., :1] < 0.45)

    def running_reward(self, t, x, a, s):
        return -0.1 * a[..., 0] ** 2 * (x[..., 0] < 0.45)

    def terminal_reward(self, x, s):
        return 100 * (x[..., 0] >= 0.45).to(x.dtype)

    def reference(self):
        return Rule(self, lambda k, x, s: 2.0 * (x[..., 1:] >= 0).to(x.dtype) - 1, [0.0])


class RoughVariance(ds.Problem):
    """Follow a rough Bergomi variance, which has heavy tails. After SciML/DifferentialEquations.jl issue 779."""

    concave = True

    def __init__(self):
        super().__init__(1.0, 40, 1, 1, 0, ds.Box([-500.0], [500.0]))
        lag = (torch.arange(41.0)[:, None] - torch.arange(40)) / 40
        self.kernel = 1.9 * (40 * (lag.clamp(min=0) ** 0.2 - (lag - 1 / 40).clamp(min=0) ** 0.2)).sqrt()

    def initial_state(self, z):
        return 1 + 0 * z

    def factors(self, t, w):
        return (self.kernel @ w.diff(dim=1) - 1.9**2 * t**0.2 / 2).exp()

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + 0.02 * a**2).sum(-1)

    def best_control(self, t, x, p, s):
        return self.controls.project(p / 0.04)

    def reference(self):
        return _CertaintyEquivalent(self)


class _CertaintyEquivalent(Reference):
    """v = −P_k x² + 2x Σ_j weights[k, j]·E_k[s_j] + ..., with the lognormal forecast of s."""

    def __init__(self, problem):
        super().__init__(problem)
        self.curvature, self.weights = torch.zeros(41).double(), torch.zeros(41, 41).double()
        for k in reversed(range(40)):
            keep = 0.02 / (0.02 + self.curvature[k + 1] / 40)
            self.curvature[k], self.weights[k] = 1 / 40 + keep * self.curvature[k + 1], keep * self.weights[k + 1]
            self.weights[k, k] = 1 / 40

    def along(self, dw):
        kernel = self.problem.kernel

        def oracle(k, x, s):
            forecast = (kernel[:, :k] @ dw[:k, :, 0] - kernel[:, :k].square().sum(1, keepdim=True) / 80).exp()
            feedback_term = (self.weights[k + 1] @ forecast)[:, None] - self.curvature[k + 1] * x
            return Truth(feedback_term / (0.02 + self.curvature[k + 1] / 40))

        return oracle

    def losses(self, paths):
        oracle = self.along(paths.dw)
        errors = torch.stack([a - oracle(k, x, s).control for k, (_, x, a, s) in enumerate(zip(*paths.points))])
        return (0.02 + self.curvature[1:] / 40) @ errors[..., 0].square() / 40


class Wavy(ds.Problem):
    """Several hills in each coordinate. With `turned`, the state is written in other axes."""

    def __init__(self, dim=1, turned=False, steps=40):
        super().__init__(1.0, steps, dim, dim, dim, ds.Box([-2.0] * dim, [2.0] * dim))
        random = torch.randn(dim, dim, generator=torch.Generator().manual_seed(0))
        self.axes = torch.linalg.qr(random).Q if turned else torch.eye(dim)

    def initial_state(self, z):
        return 0.7 * z @ self.axes.T

    def factors(self, t, w):
        return w

    def drift(self, t, x, a, s):
        return a @ self.axes.T

    def diffusion(self, t, x, s, dw, dw_private):
        return 0.4 * dw_private @ self.axes.T

    def running_reward(self, t, x, a, s):
        return self.terminal_reward(x, s) - 0.2 * a.square().sum(-1)

    def terminal_reward(self, x, s):
        return torch.cos(2.5 * x @ self.axes - s).sum(-1)

    def best_control(self, t, x, p, s):
        return self.controls.project(p @ self.axes / 0.4)

    def reference(self):
        return _OnACircle(self)


class _OnACircle(Reference):
    """Each coordinate's value depends only on the angle 2.5 x − W, so a Fourier series gives its means exactly."""

    def __init__(self, problem):
        super().__init__(problem)
        n, dt = 1024, self.model.dt
        angle, options = torch.arange(n).double() * 2 * math.pi / n, torch.linspace(-2, 2, 401).double()
        value, self.tables = angle.cos(), []
        for _ in range(problem.steps):
            mean = torch.fft.irfft(torch.fft.rfft(value) * (-dt * torch.arange(n // 2 + 1) ** 2).exp())
            worth, best = (self._read(mean, angle[:, None] + 2.5 * dt * options) - 0.2 * dt * options**2).max(1)
            value = worth + angle.cos() * dt
            self.tables.insert(0, (options[best], worth, mean))

    def _read(self, table, angle):
        place = angle * len(table) / (2 * math.pi) % len(table)
        return torch.lerp(table[place.long() % len(table)], table[(place.long() + 1) % len(table)], place % 1)

    def along(self, dw):
        return lambda k, x, s: Truth(self._read(self.tables[k][0], 2.5 * x @ self.problem.axes - s))

    def losses(self, paths):
        lost, dt = 0, self.model.dt
        for (_, worth, mean), (_, x, a, s) in zip(self.tables, zip(*paths.points)):
            angle = 2.5 * x @ self.problem.axes - s
            lost += (self._read(worth, angle) - self._read(mean, angle + 2.5 * dt * a) + 0.2 * dt * a**2).sum(-1)
        return lost


class WeakPendulum(Pendulum):
    """A motor with a quarter of the torque, so that it takes several swings to get up."""

    def __init__(self, steps=100):
        super().__init__(steps)
        self.controls = ds.Box([-0.5], [0.5])

    def reference(self):
        """A fine grid on the cylinder. Its policy looks one step ahead, and is judged by what it earns."""
        turn, options = torch.linspace(-math.pi, math.pi, 721), torch.linspace(-0.5, 0.5, 5)
        speed, tables = torch.linspace(-8, 8, 801), [torch.zeros(721, 801)]

        def best(table, x):
            x, a = x.float().expand(5, -1, -1), options[:, None, None].expand(-1, len(x), 1)
            angle, rate = (x + self.drift(a, x, a, a) / 10).unbind(-1)
            later = bilinear(
                table, turn, speed, ((angle + math.pi) % (2 * math.pi) - math.pi).flatten(), rate.flatten()
            )
            return (self.running_reward(a, x, a, a) / 10 + later.view(5, -1)).max(0)

        for _ in range(self.steps - 1):
            tables.insert(0, best(tables[0], torch.cartesian_prod(turn, speed)).values.view(721, 801))
        return Rule(self, lambda k, x, s: options[best(tables[k], x).indices, None].to(x), [0.0])
