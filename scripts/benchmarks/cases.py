"""Problems from outside the gallery, written as a user would, each with an independent `reference()`."""

import torch
from grid_solver import GridSolver

import deepshjb as ds
from deepshjb.model import Model
from deepshjb.model.noise import Stream
from deepshjb.model.rollout import hold
from deepshjb.problem import placed
from deepshjb.problems import Tracking, tracking_reference
from deepshjb.problems._linear_quadratic import Coefficients, LinearQuadratic
from deepshjb.problems._reference import Reference, Truth


def idle_reward(problem, paths=20_000):
    """The simulated reward of a = 0."""
    like = torch.empty(0, dtype=torch.float64)
    model, stream = Model(placed(problem, like), like), Stream(like, "idle")
    zero = like.new_zeros(problem.controls.dim)
    chunk = max(16, min(paths, 1_000_000 // (problem.steps * problem.state_dim)))
    rewards = [hold(model, zero, model.draw(chunk, stream)).total(model) for _ in range(min(20, paths // chunk))]
    return float(torch.cat(rewards).mean())


class Delayed(ds.Problem):
    """Track W as it was 0.3 earlier."""

    concave = True

    def __init__(self, steps=50):
        super().__init__(1.0, steps, 1, 1, 1, ds.Box([-30.0], [30.0]))
        self.lag = round(0.3 * steps)

    def initial_state(self, z):
        return 0.5 * z

    def factors(self, t, w):
        return torch.cat([torch.zeros_like(w[:, : self.lag]), w[:, : -self.lag]], 1)

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return 0.2 * dw + 0.3 * dw_private

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + 0.1 * a**2).sum(-1) / 2

    def best_control(self, t, x, p, s):
        return self.controls.project(p / 0.1)

    def reference(self):
        loadings = torch.ones(self.steps + 1, self.steps, dtype=torch.float64).tril(-1 - self.lag)
        return LinearQuadratic(self, Coefficients(loadings, 0.1, common=0.2, private=0.3, start_square=0.25))


class Constrained(ds.Problem):
    """Track W at a bounded speed. With `wobble`, both noises grow with the state."""

    concave = True

    def __init__(self, steps=50, wobble=0.0, bound=1.0, cost=0.3):
        super().__init__(1.0, steps, 1, 1, 1, ds.Box([-bound], [bound]))
        self.wobble, self.cost = wobble, cost

    def initial_state(self, z):
        return 0.5 * z

    def factors(self, t, w):
        return w

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return (0.2 + self.wobble * x) * dw + (0.3 + self.wobble * x / 2) * dw_private

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + self.cost * a**2).sum(-1) / 2

    def best_control(self, t, x, p, s):
        return self.controls.project(p / self.cost)

    def reference(self, iterate=None):
        return GridSolver(self, -8.0, 8.0, iterate=iterate)


class Quartic(ds.Problem):
    """A Hamiltonian that is not quadratic, and no `best_control`."""

    def __init__(self, steps=50):
        super().__init__(1.0, steps, 1, 0, 1, ds.Box([-2.0], [2.0]))

    def initial_state(self, z):
        return z

    def drift(self, t, x, a, s):
        return torch.sin(x) / 2 + 2 * torch.tanh(a)

    def diffusion(self, t, x, s, dw, dw_private):
        return 0.5 * dw_private

    def running_reward(self, t, x, a, s):
        return -(torch.sqrt(0.1 + (x - 1) ** 2) + 0.2 * a**4 + 0.1 * a.abs()).sum(-1)

    def terminal_reward(self, x, s):
        return torch.cos(2 * x).sum(-1) / 2

    def reference(self):
        return GridSolver(self, -7.0, 7.0, nodes=701)


class Digital(ds.Problem):
    """Three speeds, and a prize for ending inside a window."""

    def __init__(self, steps=50, noise=0.5):
        super().__init__(1.0, steps, 1, 0, 1, ds.Finite([-1.0, 0.0, 1.0]))
        self.noise = noise

    def initial_state(self, z):
        return 0.5 * z

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return self.noise * dw_private

    def running_reward(self, t, x, a, s):
        return -0.3 * a.abs().sum(-1)

    def terminal_reward(self, x, s):
        return ((x > 0.3) & (x < 0.9)).sum(-1).to(x.dtype)

    def reference(self):
        return GridSolver(self, -4.0025, 3.9975, nodes=1601)


class OtherUnits(ds.Problem):
    """`tracking` in two dimensions, as X = origin + unit·Y over 23,400 seconds, with rewards times `money`."""

    concave = True

    def __init__(self, money=1e6, steps=50):
        unit = torch.tensor([2e3, 1e-3], dtype=torch.float64)
        super().__init__(23_400.0, steps, 2, 2, 2, ds.Box(-50 * unit / 23_400, 50 * unit / 23_400))
        self.plain, self.money = Tracking(dim=2, steps=steps), money
        self.register_buffer("unit", unit)
        self.register_buffer("origin", torch.tensor([1e5, 0.0], dtype=torch.float64))

    def initial_state(self, z):
        return self.origin + self.unit * 0.5 * z

    def factors(self, t, w):
        return self.origin + self.unit * self.plain.factors(t, w / self.horizon**0.5)

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return self.unit * (0.2 * dw + 0.3 * dw_private) / self.horizon**0.5

    def running_reward(self, t, x, a, s):
        squares = ((x - s) / self.unit) ** 2 + 0.1 * (a * self.horizon / self.unit) ** 2
        return -self.money / self.horizon * squares.sum(-1) / 2

    def best_control(self, t, x, p, s):
        return self.controls.project(p * self.unit**2 / (0.1 * self.money * self.horizon))

    def reference(self):
        return _Rescaled(self)


class _Rescaled(Reference):
    def __init__(self, problem):
        super().__init__(problem)
        self.plain = tracking_reference.reference(problem.plain)
        self.optimum = problem.money * self.plain.optimum

    def along(self, dw):
        problem = self.problem
        unit, money, root = problem.unit, problem.money, problem.horizon**0.5
        plain = self.plain.along(dw / root)

        def oracle(k, x, s):
            a, value, p, psi = plain(k, (x - problem.origin) / unit, s)
            return Truth(a * unit / problem.horizon, value * money, p * money / unit, psi * money / root)

        return oracle


class Wealth(ds.Problem):
    """Consume a share of risky wealth over 30 years, with logarithmic utility."""

    def __init__(self, steps=30):
        super().__init__(30.0, steps, 1, 1, 0, ds.Box([0.001], [0.4]))

    def initial_state(self, z):
        return torch.full_like(z, 1e5)

    def drift(self, t, x, a, s):
        return x * (0.03 - a)

    def diffusion(self, t, x, s, dw, dw_private):
        return 0.1 * x * dw

    def running_reward(self, t, x, a, s):
        return (a * x).log().sum(-1)

    def terminal_reward(self, x, s):
        return 10 * x.log().sum(-1)

    def reference(self):
        return _Annuity(self)


class _Annuity(Reference):
    """Merton's rule, in continuous time: spread wealth over the years left."""

    def along(self, dw):
        return lambda k, x, s: Truth(torch.full_like(x, 1 / (40 - 30 * k / self.problem.steps)))
