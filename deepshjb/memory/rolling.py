"""Forecasts from the latest rows alone, for paths of any length, and for columns that are known ahead."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..clock import keep_time
from ..model import Model
from ..model.noise import Stream
from ..model.sources import Recorded
from ..numerics.ridge import solve_ridge
from .base import Standardise, Summary
from .forecasts import spans

_LAGS, _MOST_LAGS, _MOST_WEIGHTS = 48, 400, 1024  # of a model's factors; at most; and over all columns
_HORIZONS = 48, 96, 192  # steps that are forecast: at least, at most, and at most if they are known
_RIDGES = 1e-5, 1e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0  # penalties, among which held-out rows choose
_PATHS, _CASES, _BLOCK = 512, 2**15, 2**22  # that are fitted to; and numbers in the windows of one block


def lags_of(model: Model, factors: int) -> int:
    """The rows up to t that a `RollingForecasts` reads."""
    wanted = model.source.past + 1 if model.source.is_data else _LAGS
    return max(1, min(wanted, _MOST_LAGS, _MOST_WEIGHTS // max(factors, 1)))


class RollingForecasts(Summary):
    """The factors' means over spans of the future, less their present values. What is known ahead enters as it is.

    A series is (past + K + ahead, B, k), in standard units. At step j, column c is read up to the row j + known[j, c],
    and no other part of the package ever reads a row after j.
    """

    is_forecast = True
    weight: Tensor  # (lags·k, horizon·k): from each column's latest rows to those that follow them
    season: Tensor  # (period, k)
    known: Tensor  # (period, k)
    means: Tensor  # (horizon, spans)

    def __init__(self, model: Model, factors: int, count: int) -> None:
        super().__init__()
        source = model.source
        self.past, self.ahead, self.lags = source.past, source.ahead, lags_of(model, factors)
        wanted = max(min(max(2 * model.period, _HORIZONS[0]), _HORIZONS[1]), min(source.ahead, _HORIZONS[2]))
        self.horizon = wanted if model.forever else min(wanted, model.period)
        edges = torch.tensor(spans(self.horizon, count))
        self.size = self.of_factors = (len(edges) - 1) * factors
        leads = torch.arange(self.horizon)[:, None]
        self.register_buffer("means", ((leads >= edges[:-1]) & (leads < edges[1:])) / edges.diff())
        self.register_buffer("weight", torch.zeros(self.lags * factors, self.horizon * factors))
        self.register_buffer("season", torch.zeros(model.period, factors))
        self.register_buffer("known", source.known(model.period, factors))

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        """(K, B, size)"""
        return self.in_blocks(s, lambda k: self.at(k, dw, s))

    def in_blocks(self, s: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A function of steps (n,), for all that the series has."""
        steps, found = torch.arange(len(s) - self.past - self.ahead, device=s.device), []
        for k in steps.split(max(1, _BLOCK // (s.shape[1] * max(self.weight.shape)))):
            keep_time()
            found.append(function(k))
        return torch.cat(found)

    def at(self, k: Tensor, dw: Tensor, s: Tensor) -> Tensor:
        """(n, B, size), at the steps k (n,)."""
        return self.summary(self.future(k, s), s[k + self.past])

    def summary(self, future: Tensor, now: Tensor) -> Tensor:
        """(n, B, size), from the `future` and the present rows (n, B, k)."""
        return (self.means.T @ future - now[:, :, None]).flatten(2)

    def future(self, k: Tensor, s: Tensor) -> Tensor:
        """The next rows (n, B, horizon, k), as seen at the steps k (n,)."""
        leads = torch.arange(1, self.horizon + 1, device=k.device)[:, None]
        known = self._known(k)
        guess = (self._window(k, s, 1 - self.lags, self.lags) @ self.weight).unflatten(-1, (self.horizon, -1))
        season = self.season[(k[:, None] + leads[:, 0]) % len(self.season)][:, None]
        if not self.ahead:
            return guess + season
        guess = guess.gather(2, (leads - known - 1).clamp(min=0)[:, None].expand_as(guess)) + season
        return torch.where((leads <= known)[:, None], self._rows(s, k[:, None, None] + leads.minimum(known)), guess)

    def _known(self, k: Tensor) -> Tensor:
        """(n, 1, k)"""
        return self.known[k % len(self.known)][:, None]

    def _rows(self, s: Tensor, steps: Tensor) -> Tensor:
        """(n, B, j, k), for each column at its own steps (n, j, k). Before its first row, a series is at that."""
        columns = torch.arange(s.shape[2], device=s.device)
        return s.transpose(0, 1)[:, (steps + self.past).clamp(min=0), columns].transpose(0, 1)

    def _window(self, k: Tensor, s: Tensor, first: int, count: int) -> Tensor:
        """`count` rows less their season (n, B, count·k). The `first` is counted from each column's last known one."""
        steps = k[:, None, None] + self._known(k) + torch.arange(first, first + count, device=k.device)[:, None]
        season = self.season[steps % len(self.season), torch.arange(s.shape[2], device=s.device)]
        return (self._rows(s, steps) - season[:, None]).flatten(2)

    def fit(self, model: Model, standard: Standardise, stream: Stream) -> None:
        source, period = model.source, len(self.season)
        if isinstance(source, Recorded):
            train, held = (standard(source.stretch(part)[:, None]) for part in ("train", "validation"))
            seasonal = source.scenarios.stride % period == 0
        else:
            s = standard(model.factors(model.with_tails(False).draw(model.at_most(_PATHS), stream)))
            (train, held), seasonal = s.tensor_split([3 * s.shape[1] // 4], 1), True
        if seasonal:
            rows = train[self.past :]
            cycles = rows[: len(rows) // period * period].unflatten(0, (-1, period))
            self.season = cycles[len(cycles) // 4 * (not source.is_data) :].mean((0, 2))
        (a, b), (held_a, held_b) = (self._cases(v, drifts=source.is_data) for v in (train, held))
        gram, moments = a.T @ a, a.T @ b
        tried = torch.stack([solve_ridge(gram, moments, r * gram.diagonal().mean() + 1e-30) for r in _RIDGES])
        errors = torch.stack([(held_a @ one - held_b).square().view(-1, train.shape[2]).sum(0) for one in tried])
        weight = tried[errors.argmin(0).repeat(self.horizon), :, torch.arange(b.shape[1], device=b.device)].T
        if source.is_data:  # back from the differences to the window's mean
            mean = torch.eye(train.shape[2]).to(weight).repeat(self.lags, 1) / self.lags
            weight = weight - mean.repeat(1, self.lags) @ weight + mean.repeat(1, self.horizon)
        self.weight = weight.to(self.weight).contiguous()

    def _cases(self, s: Tensor, *, drifts: bool) -> tuple[Tensor, Tensor]:
        """Windows (n, lags·k) and what followed them (n, horizon·k).

        If the level and the spread of the series drift, as those of a history do, each is relative to its window's.
        """
        count = len(s) - self.past - self.ahead - self.horizon
        most = min(_CASES, _BLOCK * 4 // max(self.weight.shape))
        k = torch.arange(0, max(count, 0), (max(count, 0) * s.shape[1] // most) | 1, device=s.device)
        a, b = (
            self._window(k, s, first, rows).flatten(0, 1).double().unflatten(1, (rows, -1))
            for first, rows in ((1 - self.lags, self.lags), (1, self.horizon))
        )
        if drifts and len(a):
            mean = a.mean(1, keepdim=True)
            spread = a.var(1, correction=0).mean(1).sqrt()[:, None, None]
            a, b = ((v - mean) / (spread + spread.mean() / 4 + 1e-12) for v in (a, b))
        return a.flatten(1), b.flatten(1)
