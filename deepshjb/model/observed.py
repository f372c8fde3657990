"""W from a model's observed factors, step by step."""

import torch
from torch import Tensor

from ..errors import ProblemError
from ..problem import Problem, step_size
from .noise import Stream, factors_of

_PATHS, _ROUNDS = 16, 40  # on which the inverse is tried; and the most iterations for one increment
# In standard deviations of one step:
_NUDGE, _LONGEST, _EXACT, _CLOSE = 0.05, 2.0, 1e-3, 0.05


class Inverse:
    """It exists where the newest increment of W moves s one to one. That is tried on simulated paths."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self.problem, self.root = problem, step_size(problem) ** 0.5
        dw = self.root * Stream(like, "inverse").normal(problem.steps, _PATHS, problem.common_dim)
        s = factors_of(problem, dw)
        self.start, self.size = s[0, 0], s.abs().amax((0, 1))
        self.unit = s.diff(dim=0).std(1).mean(0) + 1e-4 * self.size + 1e-30
        # Each step is tried from the true past, so that a failure names the step that causes it.
        for k in torch.linspace(0, problem.steps - 1, min(problem.steps, 12)).round().long().tolist():
            found = self._increment(torch.cat([dw[:k], 0 * dw[k:]]), s[k + 1], k)[0]
            # A model may hold its factors over the last step, and no decision reads that increment.
            if not ((found - dw[k]).abs() < _CLOSE * self.root).all() and (
                k < problem.steps - 1 or (s[-1] != s[-2]).any()
            ):
                raise ProblemError(
                    f"s: the factors do not determine W, which is needed here: other increments of W give the same s "
                    f"at t = {(k + 1) * step_size(problem):g}. Pass the path w, or add factors that show it."
                )

    def __call__(self, s: Tensor, known: Tensor | None = None) -> Tensor:
        """The increments (j, B, m) behind s (j + 1, B, k). The first ones may be `known`."""
        if ((s[0] - self.start).abs() > _CLOSE * self.unit).any():
            raise ProblemError(
                f"s: expected the model's own start {self.start.tolist()} at t = 0, found {s[0, 0].tolist()}"
            )
        dw, done = s.new_zeros(self.problem.steps, s.shape[1], self.problem.common_dim), 0
        if known is not None:
            dw[: (done := len(known))] = known
        for k in range(done, len(s) - 1):
            dw[k], miss = self._increment(dw, s[k + 1], k)
            if not (miss < _CLOSE).all():
                path = int((~(miss < _CLOSE)).nonzero()[0])
                raise ProblemError(
                    f"s: the model cannot reach {s[k + 1, path].tolist()} at step {k + 1} of path {path}"
                )
        return dw[: len(s) - 1]

    def _increment(self, dw: Tensor, target: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """By Gauss-Newton: the increment (B, m) after dw[:k] that leads to the target (B, k), and its miss (B,)."""
        count, m = dw.shape[1:]
        nudges = torch.cat([dw.new_zeros(1, m), _NUDGE * self.root * torch.eye(m).to(dw)])[:, None]
        trial, found = dw.repeat(1, m + 1, 1), torch.zeros_like(dw[k])
        for _ in range(_ROUNDS):
            trial[k] = (found + nudges).flatten(0, 1)
            misses = (factors_of(self.problem, trial)[k + 1].view(m + 1, count, -1) - target) / self.unit
            slopes = ((misses[1:] - misses[0]) / _NUDGE).permute(1, 2, 0).nan_to_num(0.0, 0.0, 0.0).double()
            gram = slopes.mT @ slopes + 1e-9 * torch.eye(m).to(slopes)
            step = -torch.linalg.solve_ex(gram, slopes.mT @ misses[0, ..., None].double())[0][..., 0].to(dw)
            step = step * (_LONGEST / step.norm(dim=-1, keepdim=True)).clamp(max=1)
            found = found + self.root * step
            if not (step.abs() > _EXACT).any():
                break
        return found, misses[0].abs().amax(-1)
