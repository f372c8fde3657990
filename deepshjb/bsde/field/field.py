"""The field (t, x, h) -> (p, ψ, v, choice): the sum of the heads in use, in standard units."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...clock import keep_time
from ...engine import Input, Shared
from ...memory.bank import Bank
from ...memory.base import in_order
from ...memory.forecasts import LogForecasts
from ...memory.recall import build_memory
from ...model import Model
from ...numerics.splines import time_blocks
from ...settings import Network, Settings
from .heads import DenseHead, Head, HeadSizes, LinearHead, ProductHead, SplineHead
from .hidden import HiddenLayers
from .units import Outputs, Sizes, Steps, Units

# The sets of heads that the solver moves between.
EARLY = ("linear", "quadratic")  # cheap, for the first iterations
FULL = ("linear", "spline", "dense", "hidden", "quadratic", "products")
LEAN = ("linear", "hidden")  # few weights, for a smooth function of many inputs

_WORK = 3e8  # knots times features cubed, in one least-squares problem: about half a second
_PRODUCT_WEIGHTS = 1200  # more pick up the noise of v's labels
_EARLY_TERMS = 5  # 1, x, p, ψ and a factor: enough for a linear-quadratic v to be roughly right


class Prepared(NamedTuple):
    """Some outputs of a field as a function of x alone, for a block of times or for one of them."""

    units: Units
    width: int
    terms: list[tuple[Head, list[Tensor]]]

    def __call__(self, x: Tensor) -> Tensor:
        """x (..., B, d) -> (..., B, width), in standard units."""
        x, total = self.units.state(x), None
        for head, tensors in self.terms:
            part = head.finish(x, *tensors)
            part = part if part.shape[-1] == self.width else pad(part, (0, self.width - part.shape[-1]))
            total = part if total is None else total + part
        return x.new_zeros(*x.shape[:-1], self.width) if total is None else total

    @property
    def inputs(self) -> list[Input]:
        """Of a block of times, for the engine."""
        return [v if i < head.by_path else Shared(v) for head, tensors in self.terms for i, v in enumerate(tensors)]

    def at(self, *rows: Tensor) -> "Prepared":
        """For one time, from its rows of the `inputs`."""
        given = iter(rows)
        return self._replace(terms=[(head, [next(given) for _ in tensors]) for head, tensors in self.terms])


class Field(nn.Module):
    """Works on time-major blocks: x (K, B, d) and context (K, B, C) at the steps k (K,)."""

    def __init__(self, model: Model, factors: int, choices: int, settings: Settings, skewed: tuple[int, ...]) -> None:
        super().__init__()
        n, d, m = model.steps, model.state_dim, model.common_dim
        self.sizes, self.factors, self.ahead = Sizes(d, m, 1, choices), factors, model.source.ahead
        self.in_use: tuple[str, ...] = EARLY
        self.whole_gradient = False  # in training, the error of v must not move p and ψ through the products
        self.step_state: dict[str, Tensor] = {}  # the improvement step's own numbers
        self.units = Units(n, factors, self.sizes)
        self.memory = build_memory(settings.memory, model, factors)
        has_bank, moments = isinstance(self.memory, Bank), self.memory.size - self.memory.of_factors
        self.outlook = LogForecasts(n, skewed, moments) if skewed and has_bank else None
        remembered = factors + self.memory.size
        self.context_dim = remembered + (self.outlook.size if self.outlook else 0)
        # Inputs whose count is a multiple of d are taken to line up with the coordinates. When that guess
        # is wrong, validation gives them no weight and the dense head does the work.
        end = self.context_dim if d == 1 else remembered if has_bank and m % d == 0 else None
        boundary = factors + self.memory.of_factors
        own = slice(0 if factors % d == 0 else boundary, end or boundary)
        present = self.context_dim if self.memory.is_forecast else factors
        self.heads = nn.ModuleDict(_heads(HeadSizes(n, self.sizes, self.context_dim, present, own), settings.network))

    def using(self, *names: str) -> list[Head]:
        """Those of the named heads, or of all, that are in use and have any weights."""
        found = (self.head(name) for name in names or self.in_use if name in self.in_use)
        return [head for head in found if head.weight.numel()]

    def head(self, name: str) -> Head:
        return cast(Head, self.heads[name])

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        """Standardised factors and memory (K, B, C), from dw (K, B, m), s (K, B, k) and a scenario's past.

        Row k reads dw before k and s up to k. Given k (1,), only that row is made.
        """
        standard = self.units.factors(s)
        series = in_order(self.units.factors(past), standard, self.ahead) if past.shape[0] else standard
        if k is None:
            memory = self.memory(dw, series)
        else:
            s, standard, memory = s[k], standard[k], self.memory.at(k, dw, series)
        return torch.cat([standard, memory, *([self.outlook(s, memory)] if self.outlook else [])], -1)

    def blocks(self, context: Tensor) -> Iterator[slice]:
        """Slices of time, for a context (N, B, C), that are small enough to be fast."""
        width = self.context_dim + self.sizes.gradient + sum(head.weight.shape[2] for head in self.using("hidden"))
        return time_blocks(len(context), context.shape[1], width, context)

    def prepare(self, context: Tensor, k: Steps, first: str = "gradient", last: str | None = None) -> Prepared:
        """The `Outputs` from `first` to `last`, without the product heads' part of v."""
        keep_time()
        columns = self.sizes.columns(first, last)
        heads = [head for head in self.using() if not isinstance(head, ProductHead) and columns.start < head.span.stop]
        terms = [(head, head.prepare(context, k, columns)) for head in heads]
        return Prepared(self.units, columns.stop - columns.start, terms)

    def with_products(self, out: Tensor, x: Tensor, context: Tensor, k: Steps) -> Tensor:
        """Complete all the outputs (K, B, d+m+1+e) of `prepare`."""
        x, said = self.units.state(x), out if self.whole_gradient else out.detach()
        return sum((head.value(x, context, k, said) for head in self.using() if isinstance(head, ProductHead)), out)

    def scaled(self, x: Tensor, context: Tensor, k: Steps) -> Tensor:
        """All outputs in standard units: (K, B, d+m+1+e)."""
        return self.with_products(self.prepare(context, k, "gradient", "choice")(x), x, context, k)

    def forward(self, x: Tensor, context: Tensor, k: Steps) -> Outputs:
        return self.units.unscale(self.scaled(x, context, k), x, k)

    def integrands(self, x: Tensor, context: Tensor, k: Steps) -> tuple[Tensor, Tensor]:
        """p (K, B, d) and ψ (K, B, m), without the cost of v."""
        p, psi = self.prepare(context, k, "gradient", "psi")(x).split(list(self.sizes[:2]), -1)
        return self.units.gradient(p, x), psi * self.units.of("psi")


def _heads(layout: HeadSizes, size: Network) -> dict[str, Head]:
    d, knots = layout.d, size.time_knots
    dense_knots = max(1, min(knots, int(_WORK / (1 + layout.context + d + size.width) ** 3)))
    terms, squares = min(18 if d <= 2 else 9, 2 + layout.own_outputs + layout.own_inputs), 1 < d <= 16
    product_knots = min(knots, _PRODUCT_WEIGHTS // ProductHead.count(layout, range(terms), squares))
    return {
        "linear": LinearHead(layout, knots),
        "spline": SplineHead(layout, knots, size.state_knots),
        "dense": DenseHead(layout, dense_knots),
        "hidden": HiddenLayers(layout, dense_knots, size),
        "quadratic": ProductHead(layout, product_knots, range(min(terms, _EARLY_TERMS)), squares=False),
        "products": ProductHead(layout, product_knots, range(_EARLY_TERMS, terms), squares=squares),
    }


def new_field(
    model: Model, factors: int, choices: int, settings: Settings, like: Tensor, seed: int, skewed: tuple[int, ...] = ()
) -> Field:
    """An untrained field with the dtype and device of `like`. The global RNG is left as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        return Field(model, factors, choices, settings, skewed).to(like).requires_grad_(False)
