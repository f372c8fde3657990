"""Monte Carlo means, and their standard errors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..figures import with_error
from ..model.noise import Noise

_CARRIERS = 12  # paths; a variance that rests on fewer is itself a guess
_SMALL = 1e-3  # a relative error below this does not matter, however unsure
NEGLIGIBLE = 0.01  # paths' worth of weight: plain paths would hardly ever have shown such an event
_FEWEST_FOR_VARIATE = 32  # paths; with fewer, fitting its coefficient biases the mean


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean and its standard error."""

    mean: float
    stderr: float
    paths: int
    uncertain: bool = False  # a few paths carry it, so the standard error may be far too small
    steps: int = 0  # of each path, if the problem has no end

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return self.mean - 1.96 * self.stderr, self.mean + 1.96 * self.stderr

    def __str__(self) -> str:
        return with_error(self.mean, self.stderr) + " (uncertain: a few paths carry it)" * self.uncertain


class Tally:
    """Running moments of a quantity and of a zero-mean control variate, which is used as far as it helps."""

    def __init__(self) -> None:
        self.count = 0
        self.groups: list[Tensor] = []
        self.origin = self.first = self.second = self.fourth = torch.zeros((), dtype=torch.float64)

    def add(self, values: Tensor, variate: Tensor | None = None, noise: Noise | None = None) -> "Tally":
        """Both (B,). The `noise` has their weights, and paths that share one of its groups count as one observation."""
        variate = torch.zeros_like(values) if variate is None else variate
        rows = torch.stack([values, variate]).double()
        weight = torch.ones_like(rows[0]) if noise is None else noise.weight().to(rows)
        if noise is not None and noise.weights.numel():  # a model need not hold so far out that no path ever goes there
            lost = ~rows.isfinite().all(0)
            lost &= weight @ lost.to(weight) < NEGLIGIBLE
            rows, weight = rows.masked_fill(lost, 0), weight.masked_fill(lost, 0)
        if not self.count:
            self.origin = rows[0] @ weight / weight.sum()  # keeps the digits of a small spread on a large mean
        rows[0] -= self.origin
        rows *= weight
        self.count += len(values)
        if noise is not None and noise.groups.numel():
            self.groups.append(torch.cat([rows, torch.ones_like(rows[:1]), noise.groups[..., 0].to(rows)]))
        self.first, self.second = self.first + rows.sum(1), self.second + rows @ rows.T
        self.fourth = self.fourth + torch.stack([rows[0], rows[0] - rows[1]]).pow(4).sum(1)
        return self

    def estimate(self) -> Estimate:
        mean = self.first / self.count
        covariance = self.second / self.count - mean[:, None] * mean
        value, variance = float(mean[0] + self.origin), float(covariance[0, 0])
        beta = 0.0
        if self.count >= _FEWEST_FOR_VARIATE and 0 < covariance[1, 1] < torch.inf:
            beta = float((covariance[0, 1] / covariance[1, 1]).clamp(0, 1))
            value -= beta * float(mean[1])
            variance += beta * float(beta * covariance[1, 1] - 2 * covariance[0, 1])
        if self.groups:
            return Estimate(value, _between_groups(torch.cat(self.groups, 1), beta), self.count)
        # The square of a sum of squares, over the sum of fourth powers, counts the paths that make the variance.
        squares = self.second[0, 0] + (beta > 0.5) * (self.second[1, 1] - 2 * self.second[0, 1])
        few = bool(squares**2 < min(_CARRIERS, self.count / 100) * self.fourth[int(beta > 0.5)])
        stderr = (max(variance, 0.0) / (self.count - 1)) ** 0.5
        return Estimate(value, stderr, self.count, few and stderr > _SMALL * abs(value))


def _between_groups(rows: Tensor, beta: float) -> float:
    """The standard error from rows (4, B) of a value, its variate, 1 and its group.

    It is widened for few groups and for their skew, so that ± 1.96 of it is still a 95% interval.
    """
    sums, counts = (torch.bincount(rows[3].long(), v) for v in (rows[0] - beta * rows[1], rows[2]))
    errors, n = sums - counts * sums.sum() / counts.sum(), len(counts)
    if n < 2:
        return math.inf
    skew = float((errors.pow(3).mean() / errors.square().mean() ** 1.5).nan_to_num(0.0))
    student = 1 + 1.21 / (n - 1) + 1.44 / (n - 1) ** 2 + 2.83 / (n - 1) ** 3  # its quantile, over the normal's
    return float((errors.square().sum() * n / (n - 1)).sqrt() / counts.sum()) * (student + 0.74 * abs(skew) / n**0.5)
