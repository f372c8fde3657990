"""A quicker projection, for training and searches. No policy plays it."""

import torch
from torch import Tensor

from ..controls import Box
from .limits import SAME
from .noise import Stream
from .view import Model


class Layer:
    """It gives what `Model.admit` gives, but for a few points where several rows bind at once.

    Limits whose slopes the problem check never saw change are read only once.
    """

    @torch.no_grad()
    def __init__(self, model: Model, unit: Tensor) -> None:
        self.model, self.unit, self.slopes, limits = model, unit, None, model.limits
        if limits and limits.rows.fixed and isinstance(model.controls, Box):
            noise = model.draw(1, Stream(unit, "layer"))
            t = model.times(unit)[: model.period]
            x, s = (v.expand(len(t), -1) for v in (model.start(noise), model.factors(noise)[0]))
            slopes = limits.affine(t, x, s)[0]
            if ((slopes - slopes[0]).abs() <= SAME * slopes[0].abs().amax(-1, keepdim=True)).all():
                self.slopes = slopes[:1]

    def __call__(self, t: Tensor, x: Tensor, anchor: Tensor, s: Tensor) -> Tensor:
        """The control (B, l) for an anchor (B, l)."""
        if (limits := self.model.limits) is None:
            return self.model.controls.project(anchor)
        return limits.nearest(t, x, anchor, s, self.unit, rough=True, slopes=self.slopes)
