"""The example of the paper's Remark 2.1, with rewards chosen so that the value is known."""

import torch
from torch import Tensor

from ..controls import Ball
from ..problem import Problem

RHO, SIGMA, DIM = 0.5, 0.5, 2


def envelope(x: Tensor) -> Tensor:
    """ℓ: (..., d) -> (..., 1)."""
    return (-(x**2).sum(-1, keepdim=True) / 8).exp()


def phase(t: Tensor | float, x: Tensor, s: Tensor) -> Tensor:
    """θ, where v = ℓ sin θ and s holds (W, ∫W ds): (..., 1)."""
    return t + (x + s[..., DIM:] + s[..., :DIM] / 2).sum(-1, keepdim=True) / DIM**0.5


def _gain(x: Tensor) -> Tensor:
    return 1 + x[..., :1].sin() / 2


class BallExample(Problem):
    """dX = ℓ g a dt + dW/2 + dW~ with |a| ≤ 1, and f = f₀ − ρℓ|a|²/2."""

    def __init__(self, steps: int = 100) -> None:
        super().__init__(1.0, steps, DIM, DIM, DIM, Ball(1.0, DIM))

    def initial_state(self, z: Tensor) -> Tensor:
        return z

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return torch.cat([w, (w.cumsum(1) - w) / self.steps], -1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return envelope(x) * _gain(x) * a

    def diffusion(self, t: Tensor, x: Tensor, s: Tensor, dw: Tensor, dw_private: Tensor) -> Tensor:
        return SIGMA * dw + dw_private

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        ell, theta, c = envelope(x), phase(t, x, s), DIM**-0.5
        sin, cos = theta.sin(), theta.cos()
        total, square = x.sum(-1, keepdim=True), (x**2).sum(-1, keepdim=True)
        # The terms of the SHJB equation at v = ℓ sin θ, each divided by ℓ.
        in_time = cos * (1 + c * s[..., :DIM].sum(-1, keepdim=True)) - sin / 8
        laplacian = sin * (square / 16 - DIM / 4 - 1) - cos * c * total / 2
        psi_divergence = -cos * c * total / 8 - sin / 2
        feedback_term = _gain(x) * ell * (c * cos - x * sin / 4)
        best = self.controls.project(feedback_term / RHO)
        supremum = (feedback_term * best - RHO * best**2 / 2).sum(-1, keepdim=True)
        f0 = -(in_time + (1 + SIGMA**2) / 2 * laplacian + SIGMA * psi_divergence + supremum)
        return (ell * (f0 - RHO * (a**2).sum(-1, keepdim=True) / 2))[..., 0]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return (envelope(x) * phase(self.horizon, x, s).sin())[..., 0]

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project(_gain(x) * p / RHO)
