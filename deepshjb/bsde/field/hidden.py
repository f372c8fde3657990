"""The hidden layers: features that gradient steps learn."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ...numerics.own import Own
from ...numerics.splines import time_basis
from ...settings import Network
from .heads import LEARNED, Head, HeadSizes
from .units import Steps

_CLOCK = 1.7  # a uniform variable on ± this has unit variance


class HiddenLayers(Head):
    """A head whose features are the last layer of a network on all inputs."""

    clock: Tensor  # (N, 2): time, plain and stretched at both ends

    def __init__(self, layout: HeadSizes, knots: int, size: Network) -> None:
        super().__init__(layout, knots, 1, size.width, slice(0, sum(layout.sizes)))
        basis, d, factors = time_basis(layout.steps, size.time_knots), layout.d, layout.present
        stretched = basis @ torch.linspace(-_CLOCK, _CLOCK, basis.shape[1], dtype=torch.float64)
        self.register_buffer("clock", torch.stack([torch.linspace(-_CLOCK, _CLOCK, layout.steps), stretched], 1))
        self.own = None if size.module is None else Own(size.module, d + 2 + layout.context, size.width)
        if self.own is not None:
            self.readout = nn.Parameter(torch.zeros(size.width, sum(layout.sizes)))
            return
        self.from_state = nn.Linear(d + layout.radial, size.width, bias=False)
        self.from_context = nn.Linear(2 + layout.context, size.width)
        self.layers = nn.ModuleList(nn.Linear(size.width, size.width) for _ in range(size.depth - 1))
        # `weight` is solved, not descended; this lets the layers learn with output weights that follow.
        self.readout = nn.Parameter(torch.zeros(size.width, sum(layout.sizes)))
        with torch.no_grad():
            # The state and the factors matter most, so the first features depend most on them.
            self.from_state.weight.normal_(0, d**-0.5)
            self.from_state.weight[:, d:].normal_(0, 1)
            self.from_context.weight[:, :2].normal_(0, 0.4)
            self.from_context.weight[:, 2 : 2 + factors].normal_(0, 0.7 / max(factors, 1) ** 0.5)
            self.from_context.weight[:, 2 + factors :].normal_(0, 0.2 / max(layout.context - factors, 1) ** 0.5)
            self.from_context.bias.normal_(0, 0.7)
            for name, weight in self.layers.named_parameters():
                weight.normal_(0, 1.4 / size.width**0.5 if name.endswith("weight") else 0.3)

    def features(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        return self._last_layer(x, self._embed(context, k))[:, None]

    def tiers(self) -> list[int]:
        return [LEARNED] * self.weight.shape[2]

    def prepare(self, context: Tensor, k: Steps, columns: slice) -> list[Tensor]:
        top = self(k)[:, 0, :, columns] + self.readout[:, columns]
        return [self._embed(context, k), top.expand(len(context), -1, -1)]

    def finish(self, x: Tensor, *prepared: Tensor) -> Tensor:
        return self._last_layer(x, prepared[0]) @ prepared[1]

    def _embed(self, context: Tensor, k: Steps) -> Tensor:
        if self.own is not None:
            return torch.cat([context, self.clock[k][:, None].expand(context.shape[0], context.shape[1], -1)], -1)
        weight = self.from_context.weight
        timing = torch.addmm(self.from_context.bias, self.clock[k], weight[:, :2].T)
        return (context @ weight[:, 2:].T).add_(timing[:, None])

    def _last_layer(self, x: Tensor, embedded: Tensor) -> Tensor:
        if self.own is not None:
            return self.own(torch.cat([x, embedded], -1))
        z = silu(self.from_state(torch.cat([x, self.layout.radius(x)], -1) if self.layout.radial else x) + embedded)
        for layer in self.layers:
            z = silu(layer(z))
        return z
