"""`hedge` by a regression on features of the Black-Scholes kind. It is a good hedge, not the best one."""

import torch
from torch import Tensor

from ..model.noise import Stream
from ._reference import Oracle, Reference, Truth
from .hedge import Hedge

_POINTS = 4_000_000


class reference(Reference):
    """S is a martingale, so the best holding is E[payoff·ΔS] / E[ΔS²], whatever the wealth."""

    def __init__(self, problem: Hedge) -> None:
        super().__init__(problem)
        self.averaged = problem.payoff == "average"
        paths = min(60_000, _POINTS // problem.steps)
        s = self.model.factors(self.model.draw(paths, Stream(torch.empty(0, dtype=torch.float64), "reference")))
        owed, self.weights = s[-1, :, 2].relu(), [torch.empty(0)] * problem.steps
        for k in reversed(range(problem.steps)):
            # What is owed has a part that is known at step k; fitting it too takes it out of the noise.
            (delta, worth), move = self._features(k, s[k]), s[k + 1, :, :1] - s[k, :, :1]
            phi = torch.cat([delta * move / move.std(), worth], -1)
            gram = phi.T @ phi + 1e-4 * paths * torch.eye(phi.shape[1])
            self.weights[k] = torch.linalg.solve(gram, phi.T @ owed)[: delta.shape[1]] / move.std()
            owed = owed - (delta @ self.weights[k]).clamp(0, 1) * move[:, 0]

    def _features(self, k: int, s: Tensor) -> tuple[Tensor, Tensor]:
        """For the holding, and for the option's worth: each (B, n)."""
        left = 1 - k / self.model.steps
        spread = (
            s[:, 1] * (self.problem.horizon * left * (left**2 / 3 if self.averaged else 1) + self.model.dt / 9) ** 0.5
        )
        d, one = s[:, 2] / spread, torch.ones_like(spread)
        share, bell = torch.special.ndtr(d), (-d * d / 2).exp()
        shapes = torch.stack([one, share, bell, d * bell, d * d * bell], -1)
        return shapes, torch.cat(
            [shapes, shapes * (spread / spread.mean())[:, None], (30 * s[:, 2] * share)[:, None]], -1
        )

    def along(self, dw: Tensor) -> Oracle:
        return lambda k, x, s: Truth((self._features(k, s)[0] @ self.weights[k]).clamp(0, 1)[:, None])
