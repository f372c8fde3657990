"""The table of controls that a run of format 2 may hold as its policy, from that release's coarse survey."""

from typing import NamedTuple

import torch
from torch import Tensor


class Survey(NamedTuple):
    """Its D coordinates are x, and at most one combination of the factors.

    The nodes of a coordinate z are evenly spaced in asinh((z − centre)/width), so they crowd where most paths are and
    still reach the tails.
    """

    direction: Tensor  # (k, D − d): that combination
    frames: Tensor  # (N, 4, D): the centre, the width, and the first node and the spacing in that scale
    counts: Tensor  # (D,): nodes on each axis
    values: Tensor  # (N, nodes, outputs), with the first axis running fastest

    def read(self, k: Tensor | int, x: Tensor, s: Tensor) -> Tensor:
        """At the steps k (...), by multilinear interpolation that is constant beyond the ends: (..., outputs)."""
        centre, width, first, spacing = self.frames[k].unbind(-2)
        z = (torch.cat([x, (s @ self.direction).expand(*x.shape[:-1], -1)], -1) - centre) / width
        z = (z.abs() + (z * z + 1).sqrt()).log() * z.sign()  # torch's asinh is ten times slower on a CPU
        place = ((z - first) / spacing).clamp(min=0).minimum(self.counts - 1)
        place = torch.where(place >= 0, place, 0)
        cell = place.detach().floor().minimum(self.counts - 2)
        strides = [torch.ones_like(self.counts[0])]
        for count in self.counts.unbind()[:-1]:
            strides.append(strides[-1] * count)
        index = (cell * torch.stack(strides)).sum(-1).long() + k * self.values.shape[1]
        return self._blend(index, [stride.long() for stride in strides], (place - cell).split(1, -1))

    def _blend(self, index: Tensor, strides: list[Tensor], shares: tuple[Tensor, ...]) -> Tensor:
        if not strides:
            return torch.nn.functional.embedding(index, self.values.flatten(0, 1))
        low, high = (self._blend(i, strides[:-1], shares[:-1]) for i in (index, index + strides[-1]))
        return torch.lerp(low, high, shares[-1])
