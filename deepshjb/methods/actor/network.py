"""The policy network: (t, x, h) -> an anchor μ, whose projection on the admissible controls is the control."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from ...bsde.field.units import Steps
from ...engine import Input, Shared, fixed
from ...numerics.own import Own

_WAVES = (1, 2, 4)  # half periods over the horizon, of the inputs that tell the time
_FIRST_SIZE = 0.6  # of a layer's outputs, at the start
_MEMORY = 0.3  # the size of the memory's inputs, beside those of the state and the factors, which matter more
_OWN_SIZE = 0.3  # of the anchor's unit: what an output of 1 from a user's network adds at the start
_AJAR = 0.1  # each gate's output at the start, so that it is open
_SHARPENING = 2  # the gain's logarithm moves this many times faster than a weight, since many policies switch sharply


class PreparedNetwork(NamedTuple):
    """The network as a function of x alone, for a block of times or for one. The inputs' units are in its weights."""

    context: Tensor  # (..., B, C)
    timing: Tensor  # (..., 1, H): what the time adds to the first layer
    centre: Tensor  # (..., 1, l): and to the anchor
    weights: list[Tensor]  # the inputs to the first layer; they and the last layer to the anchor; then the inner layers
    logarithmic: Tensor | None  # (d,): states that enter by their logarithm
    own: Own | None  # a user's network, whose parameters take the inner layers' place
    gates: Tensor | None = None  # (G, l): 1 for the controls that are 0 while a gate is shut
    bands: Tensor | None = None  # (1 + d, l): the unit of a band's width, then 1 for the state that a control stays at

    def __call__(self, x: Tensor) -> Tensor:
        """x (..., B, d) -> μ (..., B, l)."""
        return self.anchor(x, self.outputs(x))

    def anchor(self, x: Tensor, outputs: Tensor) -> Tensor:
        if self.bands is not None:  # where a trade has a cost, it is best to make none within a band
            centre, width = outputs.chunk(2, -1)
            width = self.bands[0] * softplus(width)  # an exponential would throw an edge out of every path's reach
            return (x @ self.bands[1:]).clamp(centre - width, centre + width)
        if self.gates is None:
            return outputs
        anchor, logits = outputs.split([self.gates.shape[1], len(self.gates)], -1)
        return torch.where((logits <= 0).to(x.dtype) @ self.gates > 0, 0, anchor)

    def outputs(self, x: Tensor) -> Tensor:
        """(..., B, l + G): the anchor while all gates are open, then a number for each that is positive if it is.

        With bands, they are the l centres, then l numbers for the widths.
        """
        first, top, *inner = self.weights
        x = x if self.logarithmic is None else torch.where(self.logarithmic, x.clamp(min=1e-30).log(), x)
        inputs = torch.cat([x, self.context], -1) if self.context.shape[-1] else x
        z = inputs @ first + self.timing
        z = self.own(z, *inner) if self.own else z.relu()
        for weight, bias in () if self.own else zip(inner[::2], inner[1::2]):
            z = (z @ weight + bias).relu()
        return torch.cat([inputs, z], -1) @ top + self.centre

    @property
    def inputs(self) -> list[Input]:
        """Of a block of times, for the engine."""
        return [self.context, Shared(self.timing), Shared(self.centre), *fixed(*self.weights)]

    def at(self, context: Tensor, timing: Tensor, centre: Tensor, *weights: Tensor) -> "PreparedNetwork":
        """For one time, from its rows of the `inputs`."""
        return PreparedNetwork(
            context, timing, centre, list(weights), self.logarithmic, self.own, self.gates, self.bands
        )


class PolicyNetwork(nn.Module):
    """Hidden layers beside a linear map, which alone gives a base stock or a threshold in a price."""

    x_mean: Tensor  # (d,), after any logarithm
    x_scale: Tensor
    logarithmic: Tensor
    centre: Tensor  # (l,): the anchor at the start
    scale: Tensor  # (l,): the unit of the anchor, and of distance in its projection
    emphasis: Tensor  # (C, 1)
    clock: Tensor  # (N, T)
    gates: Tensor | None  # see `PreparedNetwork`
    bands: Tensor | None

    def __init__(
        self,
        steps: int,
        states: int,
        factors: int,
        context: int,
        controls: int,
        width: int,
        depth: int,
        make: Any = None,
        gates: Tensor | None = None,
        bands: Tensor | None = None,
    ) -> None:
        super().__init__()
        for name, size in {"x_mean": states, "x_scale": states, "centre": controls, "scale": controls}.items():
            self.register_buffer(name, torch.ones(size))
        self.register_buffer("gates", gates)
        self.register_buffer("bands", bands)
        controls += (0 if gates is None else len(gates)) + (0 if bands is None else controls)
        self.register_buffer("logarithmic", torch.zeros(states, dtype=torch.bool))
        self.register_buffer("emphasis", torch.where(torch.arange(context) < factors, 1, _MEMORY)[:, None])
        time = torch.linspace(0, 1, steps)[:, None]
        waves = [wave(math.pi * count * time) for count in _WAVES for wave in (torch.sin, torch.cos)]
        ends = [(-8 * time).exp(), (8 * (time - 1)).exp(), (steps * (time - 1)).exp()]
        self.register_buffer("clock", torch.cat([2 * time - 1, *waves, *ends, torch.ones_like(time)], 1))
        self.warped, self.repeats, inputs = False, False, states + context  # it repeats if the problem has no end
        self.own = None if make is None else Own(make, inputs + self.clock.shape[1], controls)
        if self.own is None:
            self.first = nn.Parameter(torch.randn(inputs, width) * _FIRST_SIZE / (states + factors) ** 0.5)
            self.timing = nn.Parameter(torch.randn(self.clock.shape[1], width) * _FIRST_SIZE / 3)
        else:  # the first layer only lays the inputs side by side
            for name, rows in zip(("first", "timing"), torch.eye(inputs + self.clock.shape[1]).tensor_split([inputs])):
                self.register_buffer(name, rows.clone())
            width, depth = controls, 1
        self.inner = nn.ParameterList(
            torch.randn(width + 1, width) * _FIRST_SIZE / width**0.5 for _ in range(depth - 1)
        )
        self.top = nn.Parameter(torch.zeros(inputs + width, controls))
        if self.own is not None:
            self.top.data[inputs:] = _OWN_SIZE * torch.eye(controls)
        self.offset = nn.Parameter(torch.zeros(steps, controls))
        self.gain = nn.Parameter(torch.zeros(controls))

    @property
    def key(self) -> tuple:
        """All that a trace of its decision holds besides the inputs. See `Engine`."""
        return self.own, *self.scale.tolist(), *self.logarithmic.tolist()

    def prepare(self, context: Tensor, k: Steps) -> PreparedNetwork:
        """For a context (K, B, C) at the steps k."""
        if self.repeats and isinstance(k, slice):
            k = (torch.arange(len(context), device=context.device) + (k.start or 0)) % len(self.offset)
        more = (0, len(self.gain) - len(self.scale))
        scale = pad(self.scale, more, value=1.0)
        centre = pad(self.centre, more, value=_AJAR)
        d = len(self.x_mean)
        top = self.top * (scale * (_SHARPENING * self.gain).exp())
        units = torch.cat([1 / self.x_scale[:, None], self.emphasis, torch.ones_like(top[len(self.first) :, :1])])
        first, top = self.first * units[: len(self.first)], top * units
        timing = self.clock[k] @ self.timing - self.x_mean @ first[:d]
        centre = centre + scale * self.offset[k] - self.x_mean @ top[:d]
        inner = [part for layer in self.inner for part in (layer[:-1], layer[-1])]
        weights = [first, top, *(self.own.parameters() if self.own else inner)]
        logarithmic = self.logarithmic if self.warped else None
        return PreparedNetwork(
            context, timing[:, None], centre[:, None], weights, logarithmic, self.own, self.gates, self.bands
        )

    @torch.no_grad()
    def in_units(self, ratio: float, scale: Tensor) -> "PolicyNetwork":
        """A copy for states and controls that are `ratio` times as large, whose anchor has the unit `scale` (l,)."""
        made = copy.deepcopy(self)
        count = len(scale)
        change = ratio * self.scale / scale
        made.x_mean = torch.where(self.logarithmic, self.x_mean + math.log(ratio), ratio * self.x_mean)
        made.x_scale = torch.where(self.logarithmic, self.x_scale, ratio * self.x_scale)
        made.centre, made.scale = ratio * self.centre, scale
        made.gain[:count] += change.log() / _SHARPENING
        made.offset[:, :count] *= change
        if made.bands is not None:
            made.bands[0] *= ratio
        return made

    @torch.no_grad()
    def standardise(self, x: Tensor) -> None:
        """Take the units of the states (n, d). The function stays as it is. A state that never moves is left out."""
        x = torch.where(self.logarithmic, x.clamp(min=1e-30).log(), x).nan_to_num(0.0, 0.0, 0.0)
        d = len(self.x_mean)
        mean = x.mean(0)
        spread = x.std(0)
        fresh = not self.offset.any()
        moves = spread > 1e-5 * mean.abs()
        known = self.x_scale.isfinite() & (not fresh)
        scale = torch.where(moves, spread.clamp(self.x_scale / 3, self.x_scale * 3), self.x_scale)
        scale = scale.where(known, spread.where(moves, torch.inf))
        if not fresh:
            shift = (mean - self.x_mean) / self.x_scale
            ratio = (scale / self.x_scale).nan_to_num(1.0)[:, None]
            self.timing[-1] += shift @ self.first[:d]
            self.offset[:] += shift @ self.top[:d] * (_SHARPENING * self.gain).exp()
            self.first[:d] *= ratio
            self.top[:d] *= ratio
        self.x_mean, self.x_scale = mean, scale
