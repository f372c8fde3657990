"""Follow a rough target."""

from torch import Tensor

from ..controls import Box
from ..drivers import convolve, rough_kernel
from ..problem import MAX_DIM, Problem, whole_number
from ._shared import between


class Tracking(Problem):
    """dX = a dt + 0.2 dW + 0.3 dW~ and f = −(|X − ξ|² + cost·|a|²)/2, for ξ = √(2H) ∫ (t − s)^(H−½) dW."""

    concave = True
    common_noise, private_noise, initial_spread = 0.2, 0.3, 0.5
    kernel: Tensor

    def __init__(self, dim: int = 1, hurst: float = 0.1, steps: int = 50, cost: float = 0.1) -> None:
        self.dim, self.hurst = whole_number("dim", dim, 1, MAX_DIM), hurst
        self.cost = between("cost", cost, 0)
        bound = max(50.0, 15 / cost**0.5)  # too wide to bind
        super().__init__(1.0, steps, dim, dim, dim, Box([-bound] * dim, [bound] * dim))
        self.register_buffer("kernel", rough_kernel(hurst, steps, 1 / steps))

    def initial_state(self, z: Tensor) -> Tensor:
        return self.initial_spread * z

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return convolve(self.kernel, w)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a

    def diffusion(self, t: Tensor, x: Tensor, s: Tensor, dw: Tensor, dw_private: Tensor) -> Tensor:
        return self.common_noise * dw + self.private_noise * dw_private

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -((x - s) ** 2 + self.cost * a**2).sum(-1) / 2

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project(p / self.cost)
