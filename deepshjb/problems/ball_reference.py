"""The continuous-time solution of `ball`. A solver on N steps differs from it by O(1/N)."""

from torch import Tensor

from ._reference import Oracle, Reference, Truth
from .ball import DIM, envelope, phase


class reference(Reference):
    def along(self, dw: Tensor) -> Oracle:
        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            t = x.new_full((len(x), 1), k / self.problem.steps)
            ell, theta = envelope(x), phase(t, x, s)
            wave = ell * theta.cos() / DIM**0.5
            value = ell * theta.sin()
            gradient = wave - x * value / 4
            return Truth(self.problem.best_control(t, x, gradient, s), value[:, 0], gradient, wave.expand_as(x) / 2)

        return oracle
