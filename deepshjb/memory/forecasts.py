"""Forecasts of the factors, as inputs of the field. They are fitted once, before the first iteration."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from ..model import Model
from ..model.noise import Stream
from ..model.sources import Part, Recorded
from ..numerics.ridge import linear_forecast, solve_ridge
from .base import Standardise, Summary

_MOST_LAGS, _MOST_WEIGHTS = 400, 1024  # the second over all factors
_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # penalties, among which the validation scenarios choose
_MOST_POINTS, _MOST_SCENARIOS = 2**16, 2**14  # in the fit, which caps its time and memory
_HORIZONS = 6  # of a `LogForecasts`


def spans(steps: int, count: int) -> list[int]:
    """Up to `count` + 1 edges from 0 to `steps`, one step apart at first and then ever wider."""
    edges = [0]
    while edges[-1] < steps and len(edges) <= count:
        growth = (steps / max(edges[-1], 1)) ** (1 / (count + 1 - len(edges)))
        edges.append(min(steps, max(edges[-1] + 1, round(edges[-1] * growth))))
    return edges


class Forecasts(Summary):
    """The memory of scenarios that end: ridge forecasts of means over spans of the future, less the present value.

    A policy needs the past only for what it says of the future, and these say that in few numbers.
    """

    is_forecast = True
    weight: Tensor  # (spans·k, k, lags)
    season: Tensor  # (past + N + 1, k): an ensemble's mean at each time

    def __init__(self, steps: int, past: int, factors: int, count: int) -> None:
        super().__init__()
        self.edges, self.past = spans(steps, count), past
        self.size = self.of_factors = (len(self.edges) - 1) * factors
        lags = max(1, min(past + 1 if past else steps, _MOST_LAGS, _MOST_WEIGHTS // factors))
        self.register_buffer("weight", torch.zeros(self.size, factors, lags))
        self.register_buffer("season", torch.zeros(past + steps + 1, factors))

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        """s (past + K, B, k) -> (K, B, size)."""
        return conv1d(self._padded(s), self.weight).permute(2, 0, 1)

    def at(self, k: Tensor, dw: Tensor, s: Tensor) -> Tensor:
        """As a product, since onnxruntime has no convolution in float64."""
        window = self._padded(s)[..., k + torch.arange(self.weight.shape[-1], device=k.device)]
        return (window.flatten(1) @ self.weight.flatten(1).T)[None]

    def _padded(self, s: Tensor) -> Tensor:
        """(B, k, lags − 1 + K). Before the first row, a series is taken to be at its mean."""
        return pad((s - self.season[: s.shape[0], None]).permute(1, 2, 0), (self.weight.shape[-1] - 1 - self.past, 0))

    def fit(self, model: Model, standard: Standardise, stream: Stream) -> None:
        if isinstance(source := model.source, Recorded):
            parts: tuple[Part, ...] = ("train", "validation")
            found = (source.draw(min(len(source.parts[part]), _MOST_SCENARIOS), stream, part) for part in parts)
            train, validation = (standard(torch.cat([noise.past, noise.rows])) for noise in found)
            self._fit(train, validation, seasonal=not source.is_history)

    def _fit(self, train: Tensor, validation: Tensor, *, seasonal: bool) -> None:
        """Both are (past + N + 1, B, k) in standard units. The second chooses each forecast's penalty."""
        if seasonal:  # as far as the means differ by more than chance
            mean, doubt = train.mean(1), train.var(1).mean(0) / train.shape[1]
            self.season = torch.lerp(
                mean.mean(0), mean, (1 - 2 * doubt / mean.var(0)).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
            )
        weights = []
        phi, futures = self._cases(train)
        held_phi, held_futures = self._cases(validation)
        for (target, known), (held_target, held_known) in zip(futures, held_futures):
            a, b = phi[known], target[known]
            gram, moments, power = a.T @ a, a.T @ b, len(a) * phi.square().mean() + 1e-30
            tried = torch.stack([solve_ridge(gram, moments, r * power) for r in _RIDGES])
            errors = (held_phi[held_known] @ tried - held_target[held_known]).square().sum(1)
            best = tried[errors.argmin(0), :, torch.arange(b.shape[1], device=b.device)]
            weights.append(best / (phi @ best.T).square().mean(0).sqrt().clamp(min=0.01)[:, None])
        self.weight = torch.cat(weights).view_as(self.weight).to(self.weight.dtype)

    def _cases(self, s: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """The lags (n, k·lags) at some points, and for each span its target (n, k) and where that is known (n,)."""
        steps, paths = len(s) - self.past - 1, s.shape[1]
        # With a past, t = 0 has all the lags and all the spans; the other times of a history only repeat it.
        times = torch.arange(1 if self.past and paths > 8 * self.weight[0].numel() else steps, device=s.device)
        rows = slice(max(1, _MOST_POINTS // len(times)))
        lags = self._padded(s[:, rows]).unfold(-1, self.weight.shape[-1], 1)[:, :, times].permute(2, 0, 1, 3)
        future = (s[:, rows] - self.season[:, None])[self.past :].double()
        sums, targets = future.cumsum(0), []
        for start, end in zip(self.edges, self.edges[1:]):
            first, last = times + start, (times + end).clamp(max=steps)
            mean = (sums[last] - sums[first.clamp(max=steps)]) / (last - first).clamp(min=1)[:, None, None]
            known = (first < steps)[:, None].expand(-1, lags.shape[1])
            targets.append(((mean - future[times]).flatten(0, 1), known.flatten()))
        return lags.flatten(2).flatten(0, 1).double(), targets


class LogForecasts(nn.Module):
    """For positive factors with heavy tails: forecasts that are linear in the memory on a logarithmic scale.

    The best policy is often nearly linear in them, where a network would have to extrapolate an exponential from the
    few paths that matter most.
    """

    skewed: Tensor  # (n,): those factors
    weight: Tensor  # (n + memory + 1, n·horizons)

    def __init__(self, steps: int, skewed: tuple[int, ...], moments: int) -> None:
        super().__init__()
        self.horizons = spans(max(1, steps // 2), _HORIZONS)[1:]
        self.size, self.moments = len(self.horizons) * len(skewed), moments
        self.register_buffer("skewed", torch.tensor(skewed, dtype=torch.long))
        self.register_buffer("weight", torch.zeros(len(skewed) + moments + 1, self.size))

    def forward(self, s: Tensor, memory: Tensor) -> Tensor:
        """s (K, B, k) in the problem's units, and a bank (K, B, ...) -> (K, B, size)."""
        return (self._inputs(s, memory) @ self.weight[:-1] + self.weight[-1]).clamp(max=30).exp()

    def _inputs(self, s: Tensor, memory: Tensor) -> Tensor:
        return torch.cat([s[..., self.skewed].clamp(min=1e-30).log(), memory[..., -self.moments :]], -1)

    def fit(self, s: Tensor, memory: Tensor) -> None:
        """From s (N+1, B, k) and the bank (N, B, ...). Means are removed at each time; the heads will supply them."""
        inputs, columns = self._inputs(s[:-1], memory).double(), []
        logs = s[..., self.skewed].clamp(min=1e-30).log().double()
        for ahead in self.horizons:
            a, b = ((v - v.mean(1, keepdim=True)).flatten(0, 1) for v in (inputs[: len(s) - ahead], logs[ahead:]))
            columns.append(linear_forecast(a, b, 1e-6)[1])
        slopes = torch.cat(columns, 1)
        shift = -(inputs @ slopes).exp().square().mean((0, 1)).log() / 2  # to unit size
        self.weight = torch.cat([slopes, shift[None]]).to(self.weight.dtype)
