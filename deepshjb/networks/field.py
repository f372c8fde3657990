"""The field (t, x, h) -> (p, ψ, v): a sum of four heads, each linear in its own features.

    linear     for each coordinate i: x_i, and the factors and memory that line up with it
    spline     for each coordinate i: a piecewise linear function of x_i, for sharp features
    dense      every input and the last hidden layer
    quadratic  for v only: products of the inputs with p and ψ

The spline and dense heads are skipped until `deep` is set, so that early iterations are cheap.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ..problem import Problem, step_size
from ..settings import Settings
from .head import Head, time_basis
from .memory import Bank, build_memory

Steps = Tensor | slice

_DENSE_UNKNOWNS = 1200  # least squares costs the cube of this
_SPLINE_RANGE = 3.0  # standard deviations
_EARLY_TERMS = 5


class Outputs(NamedTuple):
    gradient: Tensor  # (..., d)
    psi: Tensor  # (..., m)
    value: Tensor  # (...)


class Field(nn.Module):
    """Works on time-major blocks: x (K, B, d) and context (K, B, C) at the steps k (K,)."""

    x_mean: Tensor
    x_scale: Tensor
    s_mean: Tensor
    s_scale: Tensor
    out_scale: Tensor
    v_mean: Tensor
    clock: Tensor
    elasticity: Tensor

    def __init__(self, problem: Problem, factors: int, settings: Settings) -> None:
        super().__init__()
        n, d, m, size = problem.steps, problem.state_dim, problem.common_dim, settings.network
        self.d, self.m, self.k, self.deep = d, m, factors, False
        self.memory = build_memory(settings.memory, n, step_size(problem), m, factors)
        self.context_dim = factors + self.memory.size
        for name, length in {"x": d, "s": factors}.items():
            self.register_buffer(f"{name}_mean", torch.zeros(length))
            self.register_buffer(f"{name}_scale", torch.ones(length))
        self.register_buffer("elasticity", torch.zeros(d))
        self.warped = False
        self.register_buffer("out_scale", torch.ones(d + m + 1))
        self.register_buffer("v_mean", torch.zeros(n, 1))
        basis = time_basis(n, size.time_knots)
        warped = basis @ torch.linspace(-1.7, 1.7, basis.shape[1], dtype=torch.float64)
        self.register_buffer("clock", torch.stack([torch.linspace(-1.7, 1.7, n), warped], 1))

        # Inputs whose count is a multiple of d are taken to line up with the coordinates. When that guess
        # is wrong, validation gives them no weight and the dense head does the work.
        lined_up = d == 1 or (isinstance(self.memory, Bank) and m % d == 0)
        boundary = factors + self.memory.of_factors
        self.own = slice(0 if factors % d == 0 else boundary, self.context_dim if lined_up else boundary)
        own = (self.own.stop - self.own.start) // d
        self.local_outputs = 1 + (m // d if m % d == 0 else 0)
        self.radial = d >= 4
        self.linear = Head(n, size.time_knots, d, 2 + self.radial + own, self.local_outputs)
        coarse = min(1.0, 12 / d) ** (1 / 3)  # keeps the cost of d spline solves in bounds
        self.spline = Head(n, math.ceil(coarse * size.time_knots), d, max(2, math.ceil(coarse * size.state_knots)), 1)
        features = 1 + self.context_dim + d + size.width
        self.dense = Head(n, max(1, min(size.time_knots, _DENSE_UNKNOWNS // features)), 1, features, d + m + 1)
        self.terms = terms = min(18 if d <= 2 else 9, 2 + self.local_outputs + own)
        features = terms * (terms + 1) // 2 + (2 * d if 1 < d <= 16 else 0)
        self.quadratic = Head(n, min(size.time_knots, _DENSE_UNKNOWNS // features), 1, features, 1)

        self.from_state = nn.Linear(d + self.radial, size.width, bias=False)
        self.from_context = nn.Linear(2 + self.context_dim, size.width)
        self.hidden = nn.ModuleList(nn.Linear(size.width, size.width) for _ in range(size.depth - 1))
        # The dense head is solved, not descended; this lets the hidden layers learn with weights that follow.
        self.readout = nn.Parameter(torch.zeros(size.width, d + m + 1))
        with torch.no_grad():
            self.from_state.weight.normal_(0, d**-0.5)
            self.from_state.weight[:, d:].normal_(0, 1)
            self.from_context.weight[:, :2].normal_(0, 0.4)
            self.from_context.weight[:, 2 : 2 + factors].normal_(0, 0.7 / max(factors, 1) ** 0.5)
            self.from_context.weight[:, 2 + factors :].normal_(0, 0.2 / max(self.memory.size, 1) ** 0.5)
            self.from_context.bias.normal_(0, 0.7)
            for name, weight in self.hidden.named_parameters():
                weight.normal_(0, 1.4 / size.width**0.5 if name.endswith("weight") else 0.3)

    def set_elasticity(self, elasticity: Tensor) -> None:
        """A coordinate with e ≠ 0 enters by its logarithm, and its p is learned relative to x^e."""
        self.elasticity, self.warped = elasticity, bool(elasticity.any())

    def warp(self, x: Tensor) -> Tensor:
        """The coordinates (..., d) that `x_mean` and `x_scale` refer to."""
        return torch.where(self.elasticity != 0, x.clamp(min=1e-30).log(), x) if self.warped else x

    def unwarp(self, y: Tensor) -> Tensor:
        return torch.where(self.elasticity != 0, y.exp(), y) if self.warped else y

    @property
    def x_unit(self) -> Tensor:
        """A typical spread of the state, in its own units: (d,)."""
        return self.x_scale * torch.where(self.elasticity != 0, self.x_mean.exp(), 1)

    def p_unit(self, x: Tensor) -> Tensor:
        """What takes p from standard units to the problem's; it broadcasts against x (..., d)."""
        unit = self.out_scale[: self.d]
        return unit * (self.elasticity * (self.warp(x) - self.x_mean)).clamp(max=30).exp() if self.warped else unit

    def copy_units(self, other: "Field") -> None:
        for name in ("x_mean", "x_scale", "s_mean", "s_scale", "out_scale", "elasticity", "warped"):
            setattr(self, name, getattr(other, name))

    def context(self, dw: Tensor, s: Tensor, *, latest: bool = False) -> Tensor:
        """Standardised factors and memory, from dw (K, B, m) and s (K, B, k): (K or 1, B, C).

        Row k reads dw before k and s up to k.
        """
        s = (s - self.s_mean) / self.s_scale
        parts = [s[-1:], self.memory.latest(dw, s)] if latest else [s, self.memory(dw, s)]
        return torch.cat(parts, -1)

    def forward(self, x: Tensor, context: Tensor, k: Steps) -> Outputs:
        return self.unscale(self.scaled(x, context, k), x, k)

    def scaled(self, x: Tensor, context: Tensor, k: Steps) -> Tensor:
        """(p, ψ, v) in standard units: (K, B, d + m + 1)."""
        out = self.finish(x, *self.prepare(context, k, self.d + self.m + 1))
        return out + pad(self.products(x, context, out.detach(), k), (self.d + self.m, 0))

    def products(self, x: Tensor, context: Tensor, out: Tensor, k: Steps) -> Tensor:
        """The quadratic head's part of v, given the scaled p and ψ in `out`: (K, B, 1)."""
        features = self.quadratic_features(x, context, out)[:, 0]
        return features @ self.quadratic(k)[:, 0, : features.shape[-1]]

    def unscale(self, out: Tensor, x: Tensor, k: Steps) -> Outputs:
        p, psi, v = out.split([self.d, self.m, 1], -1)
        return Outputs(
            p * self.p_unit(x), psi * self.out_scale[self.d : -1], v[..., 0] * self.out_scale[-1] + self.v_mean[k]
        )

    def integrands(self, x: Tensor, context: Tensor, k: Steps) -> tuple[Tensor, Tensor]:
        """p (K, B, d) and ψ (K, B, m), without the cost of v."""
        out = self.finish(x, *self.prepare(context, k, self.d + self.m))
        return out[..., : self.d] * self.p_unit(x), out[..., self.d :] * self.out_scale[self.d : -1]

    def prepare(self, context: Tensor, k: Steps, outputs: int) -> list[Tensor]:
        """All that the first `outputs` outputs need apart from x, each with time as its first axis.

        A simulation does this once for all times, and pays only for `finish` inside its loop.
        """
        local = min(self.local_outputs, outputs // self.d)
        weight = self.linear(k)[..., :local].permute(0, 3, 2, 1).contiguous()  # (K, local, features, d)
        first_own = 2 + self.radial
        if self.d == 1:
            base = context @ weight[:, :, first_own:, 0].mT
        else:
            own = self._own(context)
            base = torch.cat([(own * w[:, None, first_own:]).sum(-2) for w in weight.unbind(1)], -1)
        base = base + weight[:, None, :, 0].flatten(-2)
        base = pad(base, (0, outputs - base.shape[-1]))
        slopes = weight[:, None, :, 1:first_own].transpose(-2, -3).flatten(-2).expand(len(context), -1, -1, -1)
        if not self.deep:
            return [base, slopes]
        dense = self.dense(k)[:, 0, :, :outputs]
        base = base + dense[:, :1] + context @ dense[:, 1 : 1 + self.context_dim].squeeze(0)
        table = self.spline(k)[..., 0].mT.contiguous().expand(len(context), -1, -1)
        rises = table.diff(dim=1)
        top = dense[:, 1 + self.context_dim :] + pad(self.readout[:, :outputs], (0, 0, self.d, 0))
        return [base, slopes, self._embed(context, k), top.expand(len(context), -1, -1), table, rises]

    def finish(self, x: Tensor, base: Tensor, slopes: Tensor, *deep: Tensor) -> Tensor:
        """Scaled outputs from x (..., B, d) and `prepare`, for a block of times or for one of them."""
        x = self._standard(x)
        radius = self._radius(x)
        slope = slopes.squeeze(-2) if radius is None else slopes[..., 0, :] + slopes[..., 1, :] * radius
        local = slope * (x if slope.shape[-1] == self.d else x.tile(slope.shape[-1] // self.d))
        base = base + _widen(local, base)
        if not deep:
            return base
        embedded, dense, table, rises = deep
        cell, offset = self._cells(x)
        bumps = torch.addcmul(table.gather(-2, cell), rises.gather(-2, cell), offset)
        return base + _widen(bumps, base) + torch.cat([x, self._hidden(x, radius, embedded)], -1) @ dense

    def hidden_features(self, x: Tensor, context: Tensor, k: Steps) -> Tensor:
        """The last hidden layer: (K, B, width)."""
        x = self._standard(x)
        return self._hidden(x, self._radius(x), self._embed(context, k))

    def linear_features(self, x: Tensor, context: Tensor) -> Tensor:
        """(K, d, B, features)."""
        x = self._standard(x)
        radius = self._radius(x)
        columns = torch.stack([torch.ones_like(x), x, *([] if radius is None else [x * radius])], -1)
        return torch.cat([columns.transpose(1, 2), self._own(context).permute(0, 3, 1, 2)], -1)

    def spline_features(self, x: Tensor) -> Tensor:
        """(K, d, B, knots)."""
        cell, offset = (v.mT[..., None] for v in self._cells(self._standard(x)))
        hats = x.new_zeros(*cell.shape[:-1], self.spline.weight.shape[2])
        return hats.scatter_(-1, cell, 1 - offset).scatter_(-1, cell + 1, offset)

    def dense_features(self, x: Tensor, context: Tensor, k: Steps) -> Tensor:
        """(K, 1, B, features)."""
        columns = [torch.ones_like(x[..., :1]), context, self._standard(x)]
        return torch.cat([*columns, self.hidden_features(x, context, k)], -1)[:, None]

    def quadratic_features(self, x: Tensor, context: Tensor, out: Tensor) -> Tensor:
        """Pairwise products within a coordinate, averaged over coordinates: (K, 1, B, features).

        Until `deep` is set, only the leading features.
        """
        count = self.terms if self.deep else _EARLY_TERMS
        x = self._standard(x)
        local = out[..., : self.local_outputs * self.d].unflatten(-1, (-1, self.d))
        x_row = x[..., None, :]
        rows = [torch.ones_like(x_row), x_row, local, self._own(context)[..., :count, :]]
        # Paths go last, where the products vectorise.
        terms = torch.cat([row.permute(0, 2, 3, 1) for row in rows], 1)[:, :count]
        columns = [terms[:, i, None] * terms[:, : i + 1] for i in range(terms.shape[1])]
        columns = [column[:, :, 0] if self.d == 1 else column.mean(2) for column in columns]
        if self.deep and 1 < self.d <= 16:
            columns += [(x * x).mT, (x * out[..., : self.d]).mT]
        return torch.cat(columns, 1).mT[:, None]

    def _standard(self, x: Tensor) -> Tensor:
        return (self.warp(x) - self.x_mean) / self.x_scale

    def _own(self, context: Tensor) -> Tensor:
        own = context[..., self.own]
        return own.unflatten(-1, (own.shape[-1] // self.d, self.d))

    def _radius(self, x: Tensor) -> Tensor | None:
        return (x.square().mean(-1, keepdim=True) + 0.1).log() if self.radial else None

    def _cells(self, x: Tensor) -> tuple[Tensor, Tensor]:
        last = self.spline.weight.shape[2] - 1
        position = (x * (last / 2 / _SPLINE_RANGE) + last / 2).clamp(0, last)
        cell = position.long().clamp(0, last - 1)
        return cell, position - cell

    def _embed(self, context: Tensor, k: Steps) -> Tensor:
        weight = self.from_context.weight
        timing = torch.addmm(self.from_context.bias, self.clock[k], weight[:, :2].T)
        return (context @ weight[:, 2:].T).add_(timing[:, None])

    def _hidden(self, x: Tensor, radius: Tensor | None, embedded: Tensor) -> Tensor:
        z = silu(self.from_state(x if radius is None else torch.cat([x, radius], -1)) + embedded)
        for layer in self.hidden:
            z = silu(layer(z))
        return z


def _widen(part: Tensor, whole: Tensor) -> Tensor:
    missing = whole.shape[-1] - part.shape[-1]
    return pad(part, (0, missing)) if missing else part


def new_field(problem: Problem, factors: int, settings: Settings, like: Tensor, seed: int) -> Field:
    """An untrained field with the dtype and device of `like`. The global RNG is left as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        return Field(problem, factors, settings).to(like).requires_grad_(False)


def field_tensors(field: Field) -> dict[str, Tensor]:
    return {**field.state_dict(), "deep": torch.tensor(field.deep)}


def field_from(tensors: dict[str, Tensor], problem: Problem, settings: Settings, like: Tensor) -> Field:
    """The inverse of `field_tensors`."""
    field = new_field(problem, len(tensors["s_mean"]), settings, like, seed=0)
    field.load_state_dict({key: value for key, value in tensors.items() if key != "deep"})
    field.deep = bool(tensors["deep"])
    field.set_elasticity(field.elasticity)
    return field
