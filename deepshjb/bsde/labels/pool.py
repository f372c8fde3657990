"""A pool of labelled paths under a frozen policy."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...checks import Checked
from ...model.noise import Noise, Stream
from ...model.rollout import Moves, Paths
from ...numerics.arrays import quantile, tail_sums
from ...team import Team
from ..field.scatter import steadiness
from ..field.units import Outputs, Units
from ..policy import FieldPolicy
from .adjoint import Labelled, label
from .feedback import FeedbackFactory

_BUMPED_PATHS = 96  # enough for the upper tenth of their stiffness to be stable
_NUDGE = 0.05  # of the state's spread: small, yet well above rounding
_NEARBY, _ANYWAY = 0.6, 0.2  # a restart's spread, as shares of the states' at its time and at all times
_TAILS = 1.5  # and a further share of the latter, for some
_WILD = 30  # times the usual label: a restart beyond it has left the region that matters


class Bumps(NamedTuple):
    """The pool's first n paths, repeated with one nudge of the state. They measure the curvature of the value.

    Only a policy that acts on p has any.
    """

    step: Tensor  # (n,): k, where X_{k+1} is nudged
    nudge: Tensor  # (n, d)
    response: Tensor  # (n, d): of the label of p_k


@dataclass
class Pool:
    paths: Paths
    shocks: Tensor  # (N, B, d)
    context: Tensor  # (N, B, C)
    rewards: Tensor  # (N+1, B)
    now: Tensor  # (N, B, d+m+1+e): the field before the fit, in its standard units
    labels: Outputs
    slope: Tensor  # (N, B, l): the label ∂Y_k/∂a_k, for a step that asks for it
    weight: Tensor  # (N, B): 0 where a point does not count; else 1, or the likelihood ratio of its path
    fair: Tensor  # (B,): 1 for a path from the problem's own start
    bumps: Bumps
    heavy_tailed: bool  # a state, a control or a factor matters over orders of magnitude

    @property
    def x(self) -> Tensor:
        """The labelled states: (N, B, d)."""
        return self.paths.x[:-1]

    def steadiness(self, residual: Tensor, units: Units, team: Team) -> Tensor:
        """Weights (N, B), at most 1, that even out the noise of a residual (N, B, n).

        With light tails the noisy points are those where the policy switches, and they must keep their weight.
        """
        if not self.heavy_tailed:
            return self.weight
        inputs = [units.state(self.x), units.factors(self.paths.s[:-1]), *self.now.split(list(units.sizes), -1)[:3]]
        return self.weight * steadiness(residual, inputs, self.weight, team)


def make_pool(
    checked: Checked,
    policy: FieldPolicy,
    make_feedback: FeedbackFactory,
    visited: Tensor,
    paths: int,
    stream: Stream,
) -> Pool:
    """Simulate and label `paths` paths. `visited` (N+1, n, d) are states that the policy is known to reach."""
    model, units, n, like = policy.model, policy.field.units, policy.model.steps, policy.like
    explores, start, fresh = _restarts(checked, units, visited, paths, stream)
    steps = torch.arange(n, device=like.device)[:, None]
    restarts = ((steps == start) & explores)[..., None].to(like.dtype)

    index = torch.arange(paths, device=like.device)
    first = index[: min(_BUMPED_PATHS, paths // 4) * (policy.layer.acts_on == "gradient")]
    columns = torch.cat([index, first])
    when = (1 + stream.integers(max(n - 1, 1), len(first))).clamp(max=n - 1)
    nudge = _NUDGE * units.x_unit * stream.normal(len(first), model.state_dim)
    add = (restarts * fresh)[:, columns]
    add[:, paths:] += (steps == when)[..., None] * nudge
    noise, moves = model.draw(paths, stream, "fit").select(columns), (1 - restarts[:, columns], add)
    found = _label(checked, policy, make_feedback, noise, moves)

    counts = (steps >= start) & _usable(found, units, ~explores[columns])[:paths]
    if model.limits:  # a restart may land where no control can keep them
        outside = model.broken(*found.paths.select(slice(paths)).points).any(-1) & explores
        counts &= tail_sums(outside.int()) == 0
    k = (when - 1).clamp(min=0)
    bumps = Bumps(k, nudge, found.labels.gradient[k, paths + first] - found.labels.gradient[k, first])

    def clean(values: Tensor) -> Tensor:
        return values[:, :paths].nan_to_num(0.0, 0.0, 0.0)

    # A path that left the problem's domain must not poison the sums with huge features.
    alive, weight = counts[-1, :, None], counts * noise.weight()[:paths]
    kept = Paths(*map(clean, found.paths))
    kept = kept._replace(x=torch.where(alive, kept.x, units.unwarp(units.x_mean)))
    p, psi, value, choice = found.labels
    rewards, value = (clean(v) * alive.T for v in (found.rewards, value))
    shocks, now, slope = (clean(v) * alive for v in (found.shocks, found.scaled, found.slope))
    p, psi, choice = (clean(v) * alive for v in (p, psi, choice))
    said = units.unscale(now, kept.x[:-1])
    labels = Outputs(p, psi, value, choice)
    labels = labels if model.source.rare else _second_order(labels, said, kept, weight, model.dt)
    fair = ~explores * weight[-1]
    context = clean(found.context)
    heavy = bool(checked.power_laws or checked.skewed or units.warped)
    return Pool(kept, shocks, context, rewards, now, labels, slope, weight, fair, bumps, heavy)


def relabel(
    checked: Checked,
    policy: FieldPolicy,
    make_feedback: FeedbackFactory,
    pool: Pool,
    k: Tensor,
    path: Tensor,
    stream: Stream,
) -> Labelled:
    """Repeat each of the pool's unrestarted paths `path` (n,) until its step `k` (n,), and give it a new future."""
    old, noise = pool.paths.select(path), policy.model.draw(len(k), stream)
    steps = torch.arange(len(old.t), device=k.device)[:, None, None]
    dw, private = (torch.where(steps < k[:, None], *pair) for pair in zip((old.dw, old.dw_private), noise[1:3]))
    moves = (steps > 0).to(old.t.dtype), (steps == 0) * old.x[:1]
    return _label(checked, policy, make_feedback, noise._replace(dw=dw, dw_private=private), moves)


def _label(
    checked: Checked, policy: FieldPolicy, make_feedback: FeedbackFactory, noise: Noise, moves: Moves
) -> Labelled:
    model = policy.model.smoothed(checked.jumping, policy.field.units.x_unit)
    return label(policy, model, noise, moves, make_feedback, smooth=checked.smooth_in_noise, coupled=checked.coupled)


def _restarts(checked: Checked, units: Units, visited: Tensor, paths: int, stream: Stream) -> tuple[Tensor, ...]:
    """Which paths restart (B,), at which step (B,) and where (B, d).

    Three in eight do, beside the visited states, at time 0 or later. Without them a policy that steers every
    path to one place would never learn what to do away from it.
    """
    n, kind = checked.model.steps, torch.arange(paths, device=units.x_mean.device) % 8
    start = torch.where(kind >= 6, stream.integers(n, paths), 0)
    near = (start + stream.integers(2 * (n // 10) + 1, paths) - n // 10).clamp(0, n)
    visited = units.warp(visited)
    centre = visited[near, stream.integers(visited.shape[1], paths)]
    if checked.jumping:  # a flat reward gives no hint of where to look, so also look wherever a control can lead
        anywhere = units.warp(checked.states)[stream.integers(len(checked.states), paths)]
        centre = torch.where((kind == 7)[:, None], anywhere, centre)
    spread = _NEARBY * visited.std(1)[start] + _ANYWAY * units.x_scale
    # Under a power law the rare poor states carry the loss, so they must not be left to extrapolation.
    spread = spread + _TAILS * units.x_scale * (units.elasticity != 0) * (kind % 2)[:, None]
    return kind >= 5, start, units.unwarp(centre + spread * stream.normal(*centre.shape))


def _second_order(labels: Outputs, said: Outputs, paths: Paths, weight: Tensor, dt: float) -> Outputs:
    """Take from the labels what ΔM cannot: each step's noise in ΔW² − dt for v, and in ΔW for ψ.

    With a rough factor this is most of their noise. Both terms have mean zero, whatever their coefficients.
    """
    shocks = torch.cat([paths.dw, paths.dw_private], -1) * (weight[..., None] / dt**0.5)

    def explained(residual: Tensor, by: Tensor) -> Tensor:
        residual = residual - residual.mean(1, keepdim=True)
        # A path's own term is left out of its coefficient, or the mean would not stay zero.
        terms, power = residual * by, by.square()
        return by * (terms.sum(1, keepdim=True) - terms) / (power.sum(1, keepdim=True) - power + by.shape[-1])

    tails = (labels.value - said.value) * weight
    one_step = (tails - torch.cat([tails[1:], torch.zeros_like(tails[:1])])) * weight
    value = labels.value - tail_sums(explained(one_step[..., None], shocks.square() - weight[..., None]).sum(-1))
    psi = labels.psi - explained((labels.psi - said.psi) * weight[..., None], shocks[..., : paths.dw.shape[-1]])
    return labels._replace(psi=psi, value=value)


def _usable(found: Labelled, units: Units, fair: Tensor) -> Tensor:
    """Paths (B,) with finite labels, less the restarted ones that are wildly out of range."""
    labels = found.labels
    size = units.standard_gradient(labels.gradient, found.paths.x[:-1]).abs().amax(0)
    finite = (size.sum(-1) + labels.psi.abs().sum((0, 2)) + labels.value.abs().sum(0)).isfinite()
    finite &= found.paths.x.isfinite().all(2).all(0)
    usual = quantile(torch.where(finite[:, None], size, 0), 0.9)
    return finite & (fair | ((size <= _WILD * usual) | (usual == 0)).all(-1))
