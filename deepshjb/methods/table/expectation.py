"""Conditional expectations over one step, as linear maps from next values on some rows to a stage's weights.

Each class suits one kind of future, and needs the next value on as few rows as that allows.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...memory.forecasts import spans
from ...model import Model, News
from ...model.noise import Noise, Stream
from ...numerics.ridge import linear_forecast, solve_ridge, standardisation
from ...simulation.cycles import Folding
from ...simulation.quadrature import kinds, same_at_every_step, weighted
from ...simulation.structure import Structure, varying
from .features import Features, count_surprises, surprises
from .grid import Grid
from .nodes import distinct, nearest, spaced

_ROWS = 2**13  # paths of a regression whose terms stay in the cache
_STRATA = 2**13  # draws that stand for the law of one step's news
_TAIL = 5  # paths beyond the last knot, for each of its weights
_OUTER_CELLS = 2  # at each end of a factor's levels
_SHORTEST_TILT = 12  # steps: on fewer, a drift of one standard deviation over the horizon would make weights noisy
_SMOOTHING = 0.02  # paths' worth of ridge: it only keeps the equations regular
_RIDGES = (1e-5, 1e-3, 3e-2)  # of the paths, to choose from where the features are many
_MOST_LOADINGS, _MOST_FORECASTS = 256, 24  # terms that take out the noise; and forecasts, over all factors


class Effort(NamedTuple):
    nodes: int  # on each axis of x that has more values
    paths: int
    knots: int  # or hinges
    draws: int
    work: float  # of the whole pass
    averaging: float = 0.0  # the work of taking one sweep's expectations over the noise in the state


class Step(NamedTuple):
    """Samples of one step."""

    s: Tensor  # (B, k)
    news: News  # each (B, ...)
    rows: Tensor | None  # (B, R): takes the next value from its rows to the samples, unless they are the same


class Fitted(NamedTuple):
    features: Features
    weights: Tensor  # (F, n)
    loadings: Tensor  # (J, at most F, n)


class Expectation(ABC):
    private: tuple[Tensor, Tensor] | None = None  # see `_private_draws`: if they, and not the samples, move the state
    grids: list[Grid]  # of each step's post-decision states, once a table has laid them out
    usual_factors: Tensor  # (N, k): the next factors that those states assume

    def __init__(self, model: Model, noise: Noise, s: Tensor, context: Tensor) -> None:
        """s is (N+1, B, k), and the context (N, B, C)."""
        self.model, self.noise, self.s, self.context = model, noise, s, context

    @abstractmethod
    def rows(self, k: int) -> tuple[Tensor, Tensor]:
        """The factors (R, k) and the context (R, C) at which the value of step k >= 1 is wanted."""

    def step(self, k: int) -> Step:
        return Step(self.s[k], News(self.s[k + 1], self.noise.dw[k], self.noise.dw_private[k]), None)

    @abstractmethod
    def fit(self, k: int, values: Tensor) -> Fitted:
        """To values (B, n) on the samples of `step`."""

    def _design(self, k: int, features: Features, dtype: torch.dtype, rows: slice = slice(None)) -> tuple[Tensor, int]:
        """The features, then their first few times each surprise, which takes out most noise: (B, n), and how few."""
        phi = features.on(self.model.engine, self.context[k, rows]).to(dtype)
        news = surprises(self.noise.dw[k, rows], self.noise.dw_private[k, rows], self.model.dt)
        width = min(phi.shape[1], max(1, min(_MOST_LOADINGS, self.context.shape[1] // 8) // max(1, news.shape[1])))
        return torch.cat([phi, (news[:, :, None] * phi[:, None, :width]).flatten(1)], 1), width


def _fitted(features: Features, solved: Tensor, width: int) -> Fitted:
    count = 1 + len(features.weight) + len(features.bias)
    return Fitted(features, solved[:count], solved[count:].unflatten(0, (-1, width)))


def _solve(gram: Tensor, moments: Tensor, ridge: Tensor | float) -> Tensor:
    """The constant is not penalised."""
    return solve_ridge(gram, moments, pad((torch.ones_like(gram[0]) * ridge)[1:], (1, 0)))


class Quadrature(Expectation):
    """The past tells nothing, so a few weighted draws stand for the news: all of them, if they take few values."""

    def __init__(self, model: Model, structure: Structure, count: int, stream: Stream) -> None:
        noise = same_at_every_step(model, _STRATA if model.common_dim + model.private_dim else 1, stream)
        dw, private = noise.dw, noise.dw_private
        z = torch.cat([dw[0], private[0]], -1)
        super().__init__(model, noise, s := model.factors(noise), s[:-1])
        self.reads_s = structure.reads_s
        matter = self.reads_s or structure.reads_news[0], *structure.reads_news[1:]
        terms = pad(surprises(dw[0], private[0], model.dt), (1, 0), value=1.0)
        self.picks: list[Tensor] = []
        self.chances: list[Tensor] = []  # (1 + J, draws): of each draw, alone and times each surprise
        for k in range(model.steps):
            if not k or not torch.equal(s[k], s[k + 1]):
                seen = torch.cat([v if used else v[:, :0] for v, used in zip(super().step(k).news, matter)], -1)
                member, picks = _strata(seen, z, count * (1 + model.source.rare))
                chances = _chances(terms, member, len(picks), noise.weight())
            self.picks.append(picks)
            self.chances.append(chances)

    def rows(self, k: int) -> tuple[Tensor, Tensor]:
        s = self.s[k, self.picks[k - 1][: None if self.reads_s else 1]]
        return s, s

    def step(self, k: int) -> Step:
        s, news, _ = super().step(k)
        return Step(s[self.picks[k]], News(*(v[self.picks[k]] for v in news)), None)

    def fit(self, k: int, values: Tensor) -> Fitted:
        chances = self.chances[k].to(values)
        values = values.expand(len(self.picks[k]), -1)
        mean = chances[:1] @ values
        return Fitted(Features.none(self.context[k]), mean, (chances[1:] @ (values - mean))[:, None])


def _strata(seen: Tensor, z: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The stratum of each of the first draws z (B, noises), and one draw for each stratum.

    `seen` (B, n) is all of a draw that matters.
    """
    member, picks = kinds(seen)
    if len(picks) <= max(2 * count, 32):
        return member, picks
    if z.shape[1] > 1:
        index = torch.arange(2 ** (8 * count).bit_length() // 2, device=z.device)
        return index, index
    z = z[:, 0].contiguous()
    member = torch.bucketize(z, spaced([(z, 1.0)], count + 1, tails=True)[1:-1]).unique(return_inverse=True)[1]
    means = z.new_zeros(int(member[-1]) + 1).scatter_reduce_(0, member, z, "mean", include_self=False)
    return member, torch.bucketize(means, (z[1:] + z[:-1]) / 2)


class OneFactor(Expectation):
    """One Markov factor. The value is wanted on a few of its levels only, and many paths tell how it moves.

    Each path's W has a drift of its own, so that the tails too are well sampled. Weights undo it, one step at a time.
    """

    def __init__(self, model: Model, structure: Structure, effort: Effort, stream: Stream) -> None:
        """If the model has no end, the samples are cycles of its long paths."""
        paths = Folding.paths_for(model, effort.paths)
        noise = model.source.draw_steps(paths, stream)
        z = stream.normal(paths, model.common_dim)
        tilt = z.clamp(-2.5, 2.5) * (model.dt / max(model.steps, _SHORTEST_TILT) / model.common_dim) ** 0.5
        noise = noise._replace(dw=noise.dw + tilt)
        self.weights = ((tilt * (tilt / 2 - noise.dw)).sum(-1, keepdim=True) / model.dt).exp()
        self.weights = self.weights * noise.weights if noise.weights.numel() else self.weights
        if structure.only_private:
            self.private = _private_draws(model, effort.draws, stream)
            noise = noise._replace(dw_private=noise.dw_private[..., :0])
        s = model.factors(noise)
        some = Folding.sampled(model, paths, effort.paths, stream)
        model = model.cycle
        noise = some.noise(noise)
        s = some.of(s, ends=True)
        self.weights = some.of(self.weights)
        super().__init__(model, noise, s, s[:-1])
        self._rows: tuple[int, Any] = (-1, None)
        self._last: tuple[Any, Any] = (None, None)
        self.column, self.knots = (varying(s) or [0])[0], effort.knots
        self.sorted = s[..., self.column].sort(1).values
        self.levels = [_levels(values, rows_for(self.knots)) for values in self.sorted]
        self.tail = min(_TAIL * (1 + count_surprises(model.common_dim, noise.dw_private.shape[-1])), effort.paths // 8)

    def rows(self, k: int) -> tuple[Tensor, Tensor]:
        s = self.s[k, :1].repeat(len(self.levels[k]), 1)
        s[:, self.column] = self.levels[k]
        return s, s

    def step(self, k: int) -> Step:
        if self._rows[0] != k:
            self._rows = k, _cubic(self.s[k + 1, :, self.column], self.levels[k + 1])
        return super().step(k)._replace(rows=self._rows[1])

    def fit(self, k: int, values: Tensor) -> Fitted:
        if self._last[0] is not values:  # one cycle is swept many times, often with the same matrix of rows
            self._last = values, self._fit(k, values)
        return self._last[1]

    def _fit(self, k: int, values: Tensor) -> Fitted:
        features, u = Features.none(self.context[k]), self.sorted[k]
        if len(self.levels[k]) > 1:
            exact = len(self.levels[k]) <= self.knots + 2
            knots = self.levels[k][1:-1] if exact else _levels(u[self.tail : -self.tail], self.knots)
            project = torch.zeros_like(features.centre)
            mean = u.mean()
            spread = u.std()
            project[self.column] = 1 / spread
            weight = torch.ones_like(knots)[None]
            features = Features(project[:, None], self.s[k].mean(0), u.new_zeros(1, 0), weight, (mean - knots) / spread)
        design, width = self._design(k, features, torch.float64)
        scaled = design * self.weights[k]
        # Only hinges are penalised. A slope that shrank a little at every step would be lost over many.
        own = torch.where(torch.arange(1 + len(features.weight) + len(features.bias)) < 2, 1e-6, 1).to(design)
        ridge = _SMOOTHING * torch.cat([own, own[:width].repeat((design.shape[1] - len(own)) // width)])
        return _fitted(features, _solve(scaled.T @ design, scaled.T @ values.double(), ridge), width)


def rows_for(knots: int) -> int:
    """Levels of one factor."""
    return 3 * knots // 2 + 4


def _private_draws(model: Model, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """Increments (Q, m~), and their chances (1 + J, Q), alone and times each surprise."""
    z, weights = weighted(_STRATA, model.private_dim, stream, rare=model.source.rare)
    z = (z * model.dt**0.5).to(stream.device, stream.dtype)
    member, picks = _strata(z, z, count)
    return z[picks], _chances(pad(surprises(z[:, :0], z, model.dt), (1, 0), value=1.0), member, len(picks), weights)


def _chances(terms: Tensor, member: Tensor, count: int, weights: Tensor) -> Tensor:
    """The weighted mean (n, count) of terms (B, n), where only the draws of one stratum count at a time."""
    sums = terms.new_zeros(count, terms.shape[1], dtype=torch.float64)
    weights = weights[: len(member), None].to(sums)
    return sums.index_add_(0, member, terms[: len(member)] * weights).T / weights.sum()


def _levels(values: Tensor, count: int) -> Tensor:
    """At most `count` levels over sorted values. If these repeat, the levels are among them."""
    found = values.unique_consecutive()
    found = distinct(values)[0] if len(found) <= len(values) // 8 else found
    if len(found) <= count:
        return found
    levels = spaced([(values, 1.0)], count, tails=True)
    return (nearest(levels, found) if len(found) <= len(values) // 8 else levels).unique_consecutive()


def _cubic(u: Tensor, nodes: Tensor) -> Tensor:
    """The matrix (B, R) of local cubic interpolation at u (B,). Linear would add variance at every step.

    The outer cells are linear all the same. The fit extrapolates there, so a cubic's overshoot would grow step by step.
    """
    cell = torch.bucketize(u.contiguous(), nodes[1:-1])
    outer = (cell < _OUTER_CELLS) | (cell >= len(nodes) - 1 - _OUTER_CELLS)
    return torch.where(outer[:, None], _lagrange(u, nodes, 2), _lagrange(u, nodes, 4))


def _lagrange(u: Tensor, nodes: Tensor, order: int) -> Tensor:
    """Interpolation (B, R) through the `order` nodes around each u (B,)."""
    order = min(order, len(nodes))
    first = (torch.bucketize(u.contiguous(), nodes) - order // 2).clamp(0, len(nodes) - order)
    offsets = torch.arange(order, device=u.device)
    own = torch.eye(order, dtype=torch.bool, device=u.device)
    near = nodes.double().unfold(0, order, 1)
    scales = torch.where(own, 1, near[:, :, None] - near[:, None]).prod(-1)
    gaps = u.double()[:, None] - near[first]
    weights = torch.ones_like(gaps)
    for shift in range(1, order):
        weights = weights * gaps.roll(shift, 1)
    return gaps.new_zeros(len(u), len(nodes)).scatter_(1, first[:, None] + offsets, weights / scales[first])


class Regression(Expectation):
    """Any factors and any memory: every path is a row. The inputs are the factors and forecasts of them."""

    def __init__(self, model: Model, noise: Noise, s: Tensor, context: Tensor, hinges: int, stream: Stream) -> None:
        super().__init__(model, noise, s, context)
        self.hinges, self.stream, self.sums = hinges, stream, s.cumsum(0, dtype=torch.float64)
        self.trained = 3 * s.shape[1] // 4  # the other paths choose the ridge

    def rows(self, k: int) -> tuple[Tensor, Tensor]:
        return self.s[k], self.context[min(k, len(self.context) - 1)]

    def fit(self, k: int, values: Tensor) -> Fitted:
        remembers = self.context.shape[-1] > self.s.shape[-1]
        # Only the forecasts from data have daily peaks and troughs.
        return self.fit_on(k, self.features(k, nested=remembers and self.model.source.is_data), values)

    def fit_on(self, k: int, features: Features, values: Tensor) -> Fitted:
        cut, parts = self.trained, []
        for begin, end in ((0, cut), (cut, len(values))):
            sums: list[Any] = [0.0, 0.0]
            for rows in (slice(i, min(i + _ROWS, end)) for i in range(begin, max(end, begin + 1), _ROWS)):
                design, width = self._design(k, features, self.context.dtype, rows)  # the ridge covers its rounding
                scaled = design * self.noise.weight(k)[rows, None] if self.noise.weights.numel() else design
                sums = [total + (scaled.T @ v).double() for total, v in zip(sums, (design, values[rows].to(design)))]
            parts += sums
        gram, moments, held_gram, held_moments = parts

        def error(solved: Tensor) -> Tensor:
            """On the held-out paths, less a constant. Of several nodes, only differences matter to the policy."""
            solved = solved - solved.mean(1, keepdim=True) * (solved.shape[1] > 1)
            return (solved * (held_gram @ solved - 2 * held_moments)).sum()

        ridges = gram.new_tensor(_RIDGES) * cut
        ridge = ridges[torch.stack([error(_solve(gram, moments, ridge)) for ridge in ridges]).argmin()]
        if not self.model.source.is_data:
            gram, moments = gram + held_gram, moments + held_moments
        return _fitted(features, _solve(gram, moments, ridge), width)

    def features(self, k: int, *, nested: bool = False) -> Features:
        """With random hinges."""
        context = self.context[k, : self.trained]
        if not (context != context[:1]).any():
            return Features.none(context)
        project, centre, ranked = (v.to(context) for v in self.inputs(k, context.double()))
        linear = Features(project, centre, ranked, context[:0, :0], context[0, :0], nested)
        v = linear.inputs(context)
        weight = self.stream.normal(v.shape[1], self.hinges)
        weight = weight / (v @ weight).std(0).clamp(min=1e-30)
        return linear._replace(weight=weight, bias=-(v[self.stream.integers(len(v), self.hinges)] * weight.T).sum(1))

    def inputs(self, k: int, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`project`, `centre` and `ranked`. With a memory the first factor's forecasts are ranked, else the factors."""
        factors = self.s.shape[-1]
        spread = context.std(0)
        centre, scale = standardisation(context)
        project = scale.diag()[:, :factors]
        means = centre[:factors]
        units = spread[:factors]
        alike = slice(None)
        if context.shape[1] > factors:
            count = max(2, min(_MOST_FORECASTS // factors, self.model.steps))
            edges = torch.tensor(spans(self.model.steps - k, count), device=context.device)
            future = self.sums[k + edges, : self.trained].diff(dim=0) / edges.diff()[:, None, None]
            future = torch.cat([future, future[-1:].expand(count - len(future), -1, -1)]).transpose(0, 1).flatten(1)
            forecasts = linear_forecast(context, future, _RIDGES[0])[1]
            unit = self.s[k + 1, : self.trained].std(0).double().repeat(count)
            project = torch.cat([project, forecasts / torch.where(unit > 0, unit, 1)], 1)
            means = torch.cat([means, future.mean(0)])
            units = torch.cat([units, unit])
            alike = slice(0, None, factors)
        ranked = torch.cat([(means - means[alike].mean())[None], units.diag()])[:, alike]
        return (
            project,
            centre,
            ranked / torch.maximum(units[alike].mean(), means[alike].std(correction=0)).clamp(min=1e-30),
        )
