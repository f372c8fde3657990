"""The exact solution on the grid of a scalar linear-quadratic problem with a Gaussian, path-dependent target.

With ξ_k = L_k·ΔW, the dynamics are X' = X + u dt + σ ΔW + σ~ ΔW~ and the rewards are

    f = −(q X² + c u² + r ξ²)/2 + ξ X,        G = −g X²/2.

Then v_k = −P_k x²/2 + x E_k·ΔW + ΔWᵀ Q_k ΔW/2 + const, in the increments before step k.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Problem, step_size
from ._reference import Oracle, Reference, Truth


@dataclass(frozen=True)
class Coefficients:
    loadings: Tensor  # (N+1, N)
    cost: float  # c
    state: float = 1.0  # q
    target: float = 1.0  # r
    terminal: float = 0.0  # g
    common: float = 0.0  # σ
    private: float = 0.0  # σ~
    start_square: float = 0.0  # E X₀²
    sign: float = 1.0  # a = sign·u


class LinearQuadratic(Reference):
    """Coordinate i follows the equations with the i-th common noise.

    `iterate=n` gives the paper's vⁿ from a⁰ = 0 instead of the optimum, with the argmax aⁿ⁺¹ as its control.
    """

    curvature: Tensor  # (N+1,): P_k
    constant: Tensor  # (N+1,)

    def __init__(self, problem: Problem, coefficients: Coefficients, iterate: int | None = None) -> None:
        super().__init__(problem)
        self.coefficients, self.dt, n = coefficients, step_size(problem), problem.steps
        self.gain = torch.zeros(n, dtype=torch.float64)  # u_k = −gain_k x + feed_k·ΔW
        self.feed = torch.zeros(n, n, dtype=torch.float64)
        self._backward(optimal=iterate is None)
        for _ in range(iterate or 0):
            self.gain, self.feed = (
                self.curvature[1:] * (1 - self.gain * self.dt) / coefficients.cost,
                self._ahead() / coefficients.cost,
            )
            self._backward(optimal=False)
        self.optimum = problem.state_dim * float(self.constant[0] - self.curvature[0] * coefficients.start_square / 2)

    def _ahead(self) -> Tensor:
        """The loadings (N, N) of p_k = E_k[∇v_{k+1}] on the increments."""
        return self.slope[1:].tril(-1) - self.dt * self.curvature[1:, None] * self.feed

    def _backward(self, *, optimal: bool) -> None:
        m, dt, n = self.coefficients, self.dt, self.problem.steps
        self.curvature, self.constant = torch.zeros(2, n + 1, dtype=torch.float64)
        self.slope = torch.zeros(n + 1, n, dtype=torch.float64)
        self.cross = torch.zeros(n, n, dtype=torch.float64)  # row k: Q_{k+1}[k, :k]
        self.curvature[n] = m.terminal
        quadratic = torch.zeros(n, n, dtype=torch.float64)
        for k in reversed(range(n)):
            big_p = self.curvature[k + 1]
            e = self.slope[k + 1, :k]
            fresh = self.slope[k + 1, k]
            load = m.loadings[k, :k]
            stiff = m.cost + big_p * dt
            if optimal:
                self.gain[k], self.feed[k, :k] = big_p / stiff, e / stiff
            gain, feed = self.gain[k], self.feed[k, :k]
            keep = 1 - gain * dt
            self.curvature[k] = dt * (m.state + m.cost * gain**2) + big_p * keep**2
            self.slope[k, :k] = dt * (load + m.cost * gain * feed) + keep * (e - big_p * dt * feed)
            noise = quadratic[k, k] / 2 + m.common * fresh - big_p * (m.common**2 + m.private**2) / 2
            self.constant[k] = self.constant[k + 1] + dt * noise
            self.cross[k, :k] = quadratic[k, :k]
            left = torch.stack([feed, e, load])
            right = torch.stack([e - stiff * feed, feed, -m.target * load])
            quadratic[:k, :k].addmm_(left.T, right, alpha=dt)

    def along(self, dw: Tensor) -> Oracle:
        m, dt, d = self.coefficients, self.dt, self.problem.state_dim
        matrices = (self.feed, self.slope[:-1], self.slope[1:].tril(-1), self.cross, m.loadings[:-1])
        feed, slope, ahead, cross, target = (torch.tensordot(v, dw[..., :d], 1) for v in matrices)
        # The quadratic form, forwards: it gains its row k at each step, and loses what step k added to it.
        stiff = (m.cost + self.curvature[1:] * dt)[:, None, None]
        paid = dt * (feed * ahead - stiff * feed**2 / 2 - m.target * target**2 / 2)
        fresh = self.slope[1:].diagonal()
        diagonal = (self.constant[:-1] - self.constant[1:]) / dt - m.common * fresh
        diagonal = diagonal + self.curvature[1:] * (m.common**2 + m.private**2) / 2
        steps = cross * dw[..., :d] + diagonal[:, None, None] * dw[..., :d] ** 2 - paid
        form = steps.cumsum(0) - steps

        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            after = x + dt * (feed[k] - self.gain[k] * x)
            p = ahead[k] - self.curvature[k + 1] * after
            value = (x * (slope[k] - self.curvature[k] * x / 2) + form[k] + self.constant[k]).sum(-1)
            psi = torch.nn.functional.pad(fresh[k] * after + cross[k], (0, dw.shape[-1] - d))
            return Truth(self.problem.controls.project(m.sign * p / m.cost), value, p, psi)

        return oracle
