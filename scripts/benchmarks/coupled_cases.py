"""Linear-quadratic problems whose coordinates interact, with their exact solution."""

import torch

import deepshjb as ds
from deepshjb.drivers import convolve, loadings, rough_kernel
from deepshjb.problems._reference import Reference, Truth


class Linear(ds.Problem):
    """dX = (A X + B a + C s) dt + σ dW + σ~ dW~ and f = −((X − L s)ᵀ Q (X − L s) + cost·|a|²)/2, for rough s."""

    concave = True

    def __init__(self, horizon, steps, *, A, B, C, L, Q, common, private, cost):
        d, signals = L.shape
        controls = ds.Box([-100.0] * B.shape[1], [100.0] * B.shape[1])
        super().__init__(horizon, steps, d, signals, private.shape[1], controls)
        self.A, self.B, self.C, self.L, self.Q, self.common, self.private = A, B, C, L, Q, common, private
        self.cost, self.kernel, self.pushed = cost, rough_kernel(0.1, steps, horizon / steps), bool(A.any() or C.any())

    def initial_state(self, z):
        return 0.5 * z

    def factors(self, t, w):
        return convolve(self.kernel, w)

    def drift(self, t, x, a, s):
        return a @ self.B.T + x @ self.A.T + s @ self.C.T if self.pushed else a @ self.B.T

    def diffusion(self, t, x, s, dw, dw_private):
        return dw @ self.common.T + dw_private @ self.private.T

    def running_reward(self, t, x, a, s):
        miss = x - s @ self.L.T
        return -((miss @ self.Q * miss).sum(-1) + self.cost * a.square().sum(-1)) / 2

    def best_control(self, t, x, p, s):
        return self.controls.project(p @ self.B / self.cost)

    def reference(self):
        return _Riccati(self)


def _normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def turned_tracking(dim=10, steps=50):
    """`tracking`, with its state written in other axes."""
    R, eye = torch.linalg.qr(_normal(dim, dim)).Q, torch.eye(dim).double()
    return Linear(1.0, steps, A=0 * eye, B=R, C=0 * eye, L=R, Q=eye, common=0.2 * R, private=0.3 * R, cost=0.1)


def book(dim=30, steps=50):
    """Positions with a dense risk matrix follow targets that load on three rough signals."""
    root, eye, L = _normal(dim, dim) / dim**0.5, torch.eye(dim).double(), _normal(dim, 3, seed=1) / 3**0.5
    Q = root @ root.T + 0.2 * eye
    return Linear(1.0, steps, A=0 * eye, B=eye, C=0 * L, L=L, Q=Q, common=0 * L, private=0.2 * eye, cost=0.1)


def chain(masses=10, steps=50):
    """Masses on springs in a rough wind, with three actuators. The state is their places, then their speeds."""
    eye, dt = torch.eye(masses).double(), 5 / steps
    springs, wind = eye.roll(1, 0).tril() + eye.roll(1, 1).triu() - 2 * eye, torch.linspace(0.3, 1, masses).double()
    # The places move with the new speeds, or the Euler scheme would pump energy in.
    lift = torch.cat([dt * eye, eye])
    A = lift @ torch.cat([springs, -0.1 * eye], 1) + torch.diag(eye.diagonal(), masses)
    B, C = lift[:, [masses // 9, masses // 2, -1 - masses // 9]], lift @ wind[:, None]
    return Linear(
        5.0, steps, A=A, B=B, C=C, L=0 * C, Q=torch.block_diag(eye, eye), common=0 * C, private=0.1 * lift, cost=0.1
    )


class _Riccati(Reference):
    """v_k = −xᵀP_k x/2 + x·Σ_j weights[j]·E_k[s_j] + ..., so the best control is linear in x and the forecasts."""

    def __init__(self, problem):
        super().__init__(problem)
        p, dt, n = self.problem, self.model.dt, problem.steps
        carry, push, P = torch.eye(len(p.A)) + p.A * dt, p.B * dt, 0 * p.Q
        weights, self.rules = p.L.new_zeros(n + 1, *p.L.shape), []
        for k in reversed(range(n)):
            bend = p.cost * dt * torch.eye(push.shape[1]) + push.T @ P @ push
            answer = torch.linalg.solve(bend, push.T)
            weights[k] = -P @ p.C * dt
            self.rules.insert(0, (answer @ P @ carry, answer @ weights, bend))
            back = carry.T @ (torch.eye(len(P)) - P @ push @ answer)
            weights, P = back @ weights, p.Q * dt + back @ P @ carry
            weights[k] += p.Q @ p.L * dt

    def along(self, dw):
        kernel = loadings(self.problem.kernel)

        def oracle(k, x, s):
            gain, feed, _ = self.rules[k]
            return Truth(torch.einsum("jlm,jbm->bl", feed, torch.tensordot(kernel[:, :k], dw[:k], 1)) - x @ gain.T)

        return oracle

    def losses(self, paths):
        oracle, lost = self.along(paths.dw), 0
        for k, (_, x, a, s) in enumerate(zip(*paths.points)):
            error = a - oracle(k, x, s).control
            lost += (error @ self.rules[k][2] * error).sum(-1) / 2
        return lost
