"""A quicker projection, for training and searches. No policy plays it."""

import torch
from torch import Tensor

from ..controls import Box
from .limits import SAME
from .rollout import Paths
from .view import Model


class Layer:
    """It gives what `Model.admit` gives, but for a few points where several rows bind at once.

    Limits whose slopes the problem check never saw change are read only once, along the first of some paths.
    """

    @torch.no_grad()
    def __init__(self, model: Model, paths: Paths, unit: Tensor | None = None) -> None:
        self.model, self.unit, self.slopes, limits = model, unit, None, model.limits
        if limits and limits.rows.fixed and isinstance(model.controls, Box):
            t, x, _, s = (v[:, 0] for v in paths.points)
            slopes = limits.affine(t, x[:1].expand_as(x), s[:1].expand_as(s))[0]
            if ((slopes - slopes[0]).abs() <= SAME * slopes[0].abs().amax(-1, keepdim=True)).all():
                self.slopes = slopes[:1]

    def __call__(self, t: Tensor, x: Tensor, anchor: Tensor, s: Tensor) -> Tensor:
        """The control (B, l) for an anchor (B, l)."""
        if (limits := self.model.limits) is None:
            return self.model.controls.project(anchor)
        return limits.nearest(t, x, anchor, s, self.unit, rough=True, slopes=self.slopes)
