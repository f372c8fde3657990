"""Gradient steps, for what least squares cannot reach: the hidden layers, a GRU, and the plain BSDE loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..clock import keep_time
from ..engine import gradients
from ..memory.bank import Recurrent
from ..model.noise import Stream
from ..numerics.arrays import tail_sums
from ..numerics.own import trainable
from ..numerics.soap import Soap
from .field.field import Field
from .field.fit import Fit, by_output
from .field.least_squares import held_out, precision
from .labels.pool import Pool

Losses = Callable[[], Tensor]  # draws a batch -> the mean squared error of each of the `Outputs` (4,)

_TIMES = 16  # in one batch of points; each needs its own output weights
_SIGNAL = 3  # the weight of the output that makes the policy, against 1 for each other
_WARM_UP = 0.1  # of the steps: a new pool moves the target, which a full rate would overshoot
_NOISE, _SIGNAL_ONLY = 0.45, 0.85  # shares of a descent that hold good, at which its reliability is 0 and 1
_BOLDNESS = 5  # a descent is cut only if it is this many times too long, since bold steps find better features


@dataclass(frozen=True)
class Descent:
    """Where the gradient steps stand."""

    optimiser: dict[str, Tensor] = field(default_factory=dict)  # after the last accepted iteration
    taken: int = 0  # in all finished iterations
    done: int = 0  # in this one
    unfinished: dict[str, Tensor] = field(default_factory=dict)  # the weights and the optimiser after those
    reliability: float = 1.0  # in [0, 1]: how far the last descents have held good on paths that they had not seen

    @property
    def finished(self) -> "Descent":
        return replace(self, done=0, unfinished={})


@dataclass(frozen=True)
class FieldTrainer:
    """One iteration's gradient steps. A checkpoint may cut them anywhere."""

    loss: str
    signal: str  # the output that makes the policy
    steps: int
    rate: float
    batch: int
    noisy: bool  # the target is mostly noise
    stream: Stream
    start: Descent
    after_step: Callable[[Descent, Tensor], None]  # is also given the losses

    def __call__(self, fit: Fit, pool: Pool) -> Descent:
        """Train `fit.field`. The result's `optimiser` is the new one."""
        if not self.steps:
            return self.start.finished
        optimiser = Soap(trained_parameters(fit.field, self.loss))
        _restore(optimiser.state, self.start.optimiser)
        before, first = fit.now, [parameter.clone() for parameter in optimiser.parameters]
        others = fit.now - fit.hidden_part()
        losses = batches(fit, pool, others, self.loss, self.batch, self.stream)
        steps = self.steps
        emphasis = fit.now.new_tensor([_SIGNAL if name == self.signal else 1 for name in fit.field.sizes._fields])
        live = {f"weight{i}": parameter for i, parameter in enumerate(optimiser.parameters)} | optimiser.state
        _restore(live, self.start.unfinished)
        for step in range(self.start.done, steps):
            keep_time()
            self.stream.restart(step)
            rate = self.rate * min(1, _WARM_UP + step / steps / _WARM_UP) * (1 + math.cos(math.pi * step / steps)) / 2
            errors = take_step(fit, losses, optimiser, emphasis, rate, self.start.taken + step)
            self.after_step(replace(self.start, done=step + 1, unfinished=live), errors[:3])

        done = Descent(optimiser.state, self.start.taken + steps, reliability=self.start.reliability)
        if self.loss == "bsde" or isinstance(fit.field.memory, Recurrent):
            fit.context = fit.field.context(pool.paths.dw, pool.paths.s[:-1], pool.paths.past)
            fit.refresh()
            return done
        fit.now = others + fit.hidden_part()
        sound = _held_good(fit, before)
        if _shorten(fit, optimiser.parameters, first, sound * (1 if self.noisy else _BOLDNESS), emphasis):
            fit.now = others + fit.hidden_part()
        reliability = (sound[fit.field.sizes._fields.index(self.signal)] - _NOISE) / (_SIGNAL_ONLY - _NOISE)
        return replace(done, reliability=(done.reliability + float(reliability.clamp(0, 1))) / 2)


def _restore(live: dict[str, Tensor], stored: dict[str, Tensor]) -> None:
    """All or nothing: what an earlier release stored may belong to other parameters."""
    if all(key in live and live[key].shape == value.shape for key, value in stored.items()):
        for key, value in stored.items():
            live[key].copy_(value)


def trained_parameters(field: Field, loss: str) -> list[Tensor]:
    (hidden,) = field.using("hidden")
    own = [parameter for parameter in trainable(hidden) if parameter is not hidden.weight]
    # The plain loss has no least squares, and is too noisy for the large heads.
    small = [head.weight for head in field.using("linear", "quadratic", "products") if loss == "bsde"]
    return [own[0], *field.memory.parameters(), *small, *own[1:]]


def batches(fit: Fit, pool: Pool, others: Tensor, loss: str, batch: int, stream: Stream) -> Losses:
    """`others` is what all heads but the hidden layers add to `fit.now`."""
    if loss == "bsde" or isinstance(fit.field.memory, Recurrent):
        return _whole_paths(fit, pool, loss, batch, stream)
    return _points(fit, fit.target - others, batch, stream)


def take_step(fit: Fit, losses: Losses, optimiser: Soap, emphasis: Tensor, rate: float, count: int) -> Tensor:
    """One step on a sum of the losses' logarithms, which needs no units."""
    parameters = optimiser.parameters
    with torch.enable_grad():
        for parameter in parameters:
            parameter.requires_grad_()
        errors = losses()
        slopes = gradients((errors + 1e-9).log() @ emphasis, parameters)
        for parameter in parameters:
            parameter.requires_grad_(False)
    flat = fit.team.mean(torch.cat([v.flatten() for v in slopes])).nan_to_num_(0.0, 0.0, 0.0)
    slopes = [v.view_as(p) for v, p in zip(flat.split([p.numel() for p in parameters]), parameters)]
    optimiser.step(slopes, rate, count)
    return errors.detach()


def _held_good(fit: Fit, before: Tensor) -> Tensor:
    """For each of the `Outputs` (4,), the best share of the way from `before` to `fit.now`, on the held-out paths."""
    held = held_out(before.shape[1])
    wanted, made = (v[:, held] - before[:, held] for v in (fit.target, fit.now))
    weight = fit.weights[:, held] * precision(fit.target - before, fit.weights, fit.team)
    slope, curve = (fit.team.sum(by_output(fit.field, v * made * weight)) for v in (wanted, made))
    return (slope / curve).nan_to_num(0.0)


def _shorten(fit: Fit, parameters: list[Tensor], first: list[Tensor], lengths: Tensor, emphasis: Tensor) -> bool:
    """Cut a descent from the weights `first` to these `lengths` (4,), if they are below 1.

    With noisy labels the hidden layers can learn mostly noise, and would then spoil the other heads' work.
    """
    field, lengths = fit.field, lengths.clamp(0, 1)
    shared = lengths @ emphasis / (emphasis.sum() - field.sizes.count(0))
    if shared > 0.999:
        return False
    columns = torch.cat([length.expand(n) for length, n in zip(lengths, field.sizes)])
    for parameter, old in zip(parameters, first):
        parameter.copy_(old + (columns if parameter is parameters[0] else shared) * (parameter - old))
    return True


def _points(fit: Fit, target: Tensor, batch: int, stream: Stream) -> Losses:
    """Scattered (time, path) points. Only the hidden layers move, so `target` is for them alone."""
    field, (steps, paths), (hidden,) = fit.field, fit.weight.shape, fit.field.using("hidden")
    x = field.units.state(fit.x)
    trust = precision(fit.target - fit.now, fit.weights, fit.team)
    times = min(_TIMES, steps)
    strata = torch.arange(times, device=x.device) * steps

    def losses() -> Tensor:
        k = (strata + stream.integers(steps, times)) // times
        rows = k[:, None], stream.integers(held_out(paths).start, times, batch // times)
        error = hidden.finish(x[rows], *hidden.prepare(fit.context[rows], k, hidden.span)) - target[rows]
        return by_output(field, error.square() * (fit.weights[rows] * trust[k]))

    return losses


def _whole_paths(fit: Fit, pool: Pool, loss: str, batch: int, stream: Stream) -> Losses:
    """All times of a few paths, in one call of the field."""
    field, (steps, paths) = fit.field, pool.weight.shape

    def losses() -> Tensor:
        rows = stream.integers(held_out(paths).start, max(_TIMES, 2 * batch // steps))
        x, dw, weight = pool.x[:, rows], pool.paths.dw[:, rows], pool.weight[:, rows]
        out = field.scaled(x, field.context(dw, pool.paths.s[:-1, rows], pool.paths.past[:, rows]), slice(None))
        if loss != "bsde":
            return by_output(field, (out - fit.target[:, rows]).square() * fit.weights[:, rows])
        p, psi, v, _ = field.units.unscale(out, x)
        rewards = pool.rewards[:, rows]
        increments = (p * pool.shocks[:, rows]).sum(-1) + (psi * dw).sum(-1)
        residual = (tail_sums(rewards[:-1] - increments) + rewards[-1] - v) / field.units.of("value")
        return torch.nn.functional.pad((residual.square() * weight).mean()[None], (2, 1))

    return losses
