"""Units. The heads see every input and output at unit size, whatever the problem is stated in."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

Steps = Tensor | slice


class Outputs(NamedTuple):
    gradient: Tensor  # (..., d)
    psi: Tensor  # (..., m)
    value: Tensor  # (...)
    choice: Tensor  # (..., e): what an improvement step acts on, if not on the gradient


class Sizes(NamedTuple):
    """The field's outputs lie side by side, in this order."""

    gradient: int
    psi: int
    value: int
    choice: int

    def columns(self, first: str, last: str | None = None) -> slice:
        """Where the outputs from `first` to `last` lie."""
        return slice(sum(self[: self._fields.index(first)]), sum(self[: self._fields.index(last or first) + 1]))


class Units(nn.Module):
    """The state enters along the problem's natural `axes`, if it has any.

    A coordinate whose elasticity e is not 0 enters by its logarithm, and its p is learned relative to x^e.
    """

    x_mean: Tensor  # (d,)
    x_scale: Tensor
    elasticity: Tensor
    axes: Tensor | None  # (d, d), orthogonal
    s_mean: Tensor  # (k,)
    s_scale: Tensor
    out_scale: Tensor  # (d+m+1+e,)
    v_mean: Tensor  # (N, 1)

    def __init__(self, steps: int, factors: int, sizes: Sizes) -> None:
        super().__init__()
        self.sizes, self.warped = sizes, False
        for name, length in {"x": sizes.gradient, "s": factors}.items():
            self.register_buffer(f"{name}_mean", torch.zeros(length))
            self.register_buffer(f"{name}_scale", torch.ones(length))
        self.register_buffer("elasticity", torch.zeros(sizes.gradient))
        self.register_buffer("axes", None)
        self.register_buffer("out_scale", torch.ones(sum(sizes)))
        self.register_buffer("v_mean", torch.zeros(steps, 1))

    def set_elasticity(self, elasticity: Tensor) -> None:
        self.elasticity, self.warped = elasticity, bool(elasticity.any())

    def warp(self, x: Tensor) -> Tensor:
        """The coordinates (..., d) that `x_mean` and `x_scale` refer to."""
        if self.axes is not None:
            return x @ self.axes
        return torch.where(self.elasticity != 0, x.clamp(min=1e-30).log(), x) if self.warped else x

    def unwarp(self, y: Tensor) -> Tensor:
        if self.axes is not None:
            return y @ self.axes.T
        return torch.where(self.elasticity != 0, y.exp(), y) if self.warped else y

    def state(self, x: Tensor) -> Tensor:
        """x (..., d) in standard units."""
        return (self.warp(x) - self.x_mean) / self.x_scale

    def factors(self, s: Tensor) -> Tensor:
        """s (..., k) in standard units."""
        return (s - self.s_mean) / self.s_scale

    @property
    def x_unit(self) -> Tensor:
        """A typical spread of the state, in its own units: (d,)."""
        if self.axes is not None:
            return (self.axes * self.x_scale).norm(dim=1)
        return self.x_scale * torch.where(self.elasticity != 0, self.x_mean.exp(), 1)

    def of(self, output: str) -> Tensor:
        """The unit of one of the `Outputs`: (its size,)."""
        return self.out_scale[self.sizes.columns(output)]

    def gradient(self, standard: Tensor, x: Tensor) -> Tensor:
        """p (..., d) at x, from standard units to the problem's."""
        p = standard * self._p_unit(x)
        return p if self.axes is None else p @ self.axes.T

    def standard_gradient(self, p: Tensor, x: Tensor) -> Tensor:
        """The inverse of `gradient`."""
        return (p if self.axes is None else p @ self.axes) / self._p_unit(x)

    def _p_unit(self, x: Tensor) -> Tensor:
        unit = self.of("gradient")
        return unit * (self.elasticity * (self.warp(x) - self.x_mean)).clamp(max=30).exp() if self.warped else unit

    def unscale(self, out: Tensor, x: Tensor, k: Steps = slice(None)) -> Outputs:
        """The field's outputs (K, B, d+m+1+e) at x (K, B, d) and the steps k, in the problem's units."""
        p, psi, v, choice = out.split(list(self.sizes), -1)
        value = v[..., 0] * self.of("value") + self.v_mean[k]
        return Outputs(self.gradient(p, x), psi * self.of("psi"), value, choice * self.of("choice"))

    def scale(self, outputs: Outputs, x: Tensor) -> Tensor:
        """The inverse of `unscale`, for all steps."""
        p, psi, value, choice = outputs
        rest = torch.cat([psi, (value - self.v_mean)[..., None], choice], -1) / self.out_scale[self.sizes.gradient :]
        return torch.cat([self.standard_gradient(p, x), rest], -1)
