"""Stop a fractional Brownian motion, as in Becker, Cheridito and Jentzen."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..problem import Problem, whole_number
from ._shared import between


class FbmStopping(Problem):
    """Maximise E B_τ. B is built by Cholesky on the grid, since a finer driver would reveal more than B itself."""

    root: Tensor

    def __init__(self, hurst: float = 0.1, steps: int = 100) -> None:
        super().__init__(1.0, whole_number("steps", steps, 1, 2000), 0, 1, 0, None, stopping=True)
        self.hurst = between("hurst", hurst, 0, 1)
        t = torch.arange(1, steps + 1, dtype=torch.float64) / steps
        covariance = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - (t - t[:, None]).abs() ** (2 * hurst)) / 2
        self.register_buffer("root", pad(torch.linalg.cholesky(covariance), (0, 0, 1, 0)) * steps**0.5)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return (w.diff(dim=1)[..., 0] @ self.root.T)[..., None]

    def stopping_reward(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return s[..., 0]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return s[..., 0]
