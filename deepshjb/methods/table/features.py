"""What one step's regression reads of the past."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...engine import Engine, Loop, fixed

_MANY_PATHS = 4096  # from here on, the engine sorts faster than torch
_MOST_PAIRS = 3  # noises whose products with each other count as surprises
_MOST_SQUARES = 64  # and whose squares do


class Features(NamedTuple):
    """φ = (1, u, relu(v·weight + bias)) for the inputs u, which are affine in the context.

    v is u, then u's `ranked` part in sorted order: what is best or worst of several matters, whichever it is.
    If these are the present value and its forecasts, the nearest half, quarter and eighth may be sorted apart as well:
    a store fills or empties in a few steps, so what it holds is worth one of the best or worst of the next few prices.
    """

    project: Tensor  # (C, I)
    centre: Tensor  # (C,)
    ranked: Tensor  # (1 + I, n): takes (1, u) to quantities in one unit
    weight: Tensor  # (I + `sorts`, H)
    bias: Tensor  # (H,)
    nested: bool = False  # whether the nearest are sorted apart

    @classmethod
    def none(cls, context: Tensor) -> "Features":
        """φ = 1, for a context (B, C)."""
        empty = context.new_zeros(0, 0)
        return cls(context.new_zeros(context.shape[1], 0), 0 * context[0], empty, empty, context.new_zeros(0))

    @property
    def _ranges(self) -> list[range]:
        count = self.ranked.shape[-1]
        return [
            range(count),
            *(range(1, 1 + count // share) for share in (2, 4, 8) if self.nested and count >= 2 * share),
        ]

    @property
    def sorts(self) -> int:
        """How many sorted quantities v has."""
        return sum(map(len, self._ranges))

    def inputs(self, context: Tensor) -> Tensor:
        """v (B, I + `sorts`), from a context (B, C)."""
        u = (context - self.centre) @ self.project
        if not self.ranked.shape[-1]:
            return u
        alike = torch.addmm(self.ranked[0], u, self.ranked[1:])
        return torch.cat([u, *(alike[:, v.start : v.stop].sort(-1).values for v in self._ranges)], -1)

    def __call__(self, context: Tensor) -> Tensor:
        """(B, F)"""
        one = context.new_ones(context.shape[0], 1)
        if not self.project.shape[-1]:
            return one
        v = self.inputs(context)
        return torch.cat([one, v, torch.addmm(self.bias, v, self.weight).relu()], -1)

    def on(self, engine: Engine, context: Tensor) -> Tensor:
        """The same for many paths, where torch is slow to sort each one's few numbers."""
        if not self.sorts or len(context) < _MANY_PATHS:
            return self(context)
        loop = Loop(lambda c, *own: [Features(*own, self.nested)(c)], [context[None], *fixed(*self[:-1])], 1)  # type: ignore[call-arg]
        return engine.scan(loop, ("features", self.nested))[0][0]


def surprises(dw: Tensor, dw_private: Tensor, dt: float) -> Tensor:
    """Orthonormal functions (..., J) of a step's increments, with mean zero. ΔW/√dt comes first, the private last."""
    return torch.cat([_hermite(dw / dt**0.5), _hermite(dw_private / dt**0.5)], -1)


def count_surprises(common: int, private: int) -> int:
    return surprises(torch.zeros(common), torch.zeros(private), 1.0).shape[0]


def _hermite(z: Tensor) -> Tensor:
    count, terms = z.shape[-1], [z]
    if count <= _MOST_SQUARES:
        terms.append((z * z - 1) / 2**0.5)
    if count <= _MOST_PAIRS:
        terms += [z[..., i : i + 1] * z[..., i + 1 :] for i in range(count)]
    if count == 1:
        terms.append(z * (z * z - 3) / 6**0.5)
    return torch.cat(terms, -1)
