"""A pool of labelled paths under a frozen policy, with the measurements taken on it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import Checked
from ..networks.field import Outputs
from ..problem import step_size
from ..simulation.adjoint import Labelled, label, tail_sums
from ..simulation.noise import Noise, Stream, draw
from ..simulation.policy import Policy
from ..simulation.rollout import Paths
from ..simulation.smoothing import smoothed
from .damping import stiffness

_TWINS = 96


@dataclass
class Pool:
    paths: Paths
    dw: Tensor  # (N, B, m)
    context: Tensor  # (N, B, C)
    rewards: Tensor  # (N+1, B)
    now: Tensor  # (N, B, d+m+1): the field before the fit, in its standard units
    labels: Outputs
    residual: Tensor  # (B,): of the BSDE from time 0
    weight: Tensor  # (N, B): 1 where a point counts
    fair: Tensor  # (B,): 1 for a path from the problem's own start
    kappa: Tensor  # (twins,): see `stiffness`


def make_pool(checked: Checked, policy: Policy, visited: Tensor, paths: int, stream: Stream, *, exact: bool) -> Pool:
    """Simulate and label `paths` paths. `visited` (N+1, n, d) are states that the policy is known to reach."""
    problem, field, n = policy.problem, policy.field, policy.problem.steps
    twins = min(_TWINS, paths // 4)
    index = torch.arange(paths, device=visited.device)

    # Three paths in eight restart beside the visited states, at time 0 or later. Without them a policy that
    # steers every path to one place would never learn what to do away from it.
    explores = index % 8 >= 5
    start = torch.where(index % 8 >= 6, stream.integers(n, paths), 0)
    near = (start + stream.integers(2 * (n // 10) + 1, paths) - n // 10).clamp(0, n)
    visited = field.warp(visited)
    centre = visited[near, stream.integers(visited.shape[1], paths)]
    if checked.jumping:  # a flat reward gives no hint of where to look, so also look wherever a control can lead
        anywhere = field.warp(checked.states)[stream.integers(len(checked.states), paths)]
        centre = torch.where((index % 8 == 7)[:, None], anywhere, centre)
    spread = 0.6 * visited.std(1)[start] + 0.2 * field.x_scale
    fresh = field.unwarp(centre + spread * stream.normal(paths, field.d))
    steps = torch.arange(n, device=visited.device)[:, None]
    restarts = ((steps == start) & explores)[..., None].to(visited.dtype)

    # Twins repeat the first paths, but are nudged once, to measure the curvature of the value.
    columns = torch.cat([index, index[:twins]])
    when = (1 + stream.integers(max(n - 1, 1), twins)).clamp(max=n - 1)
    nudge = 0.05 * field.x_unit * stream.normal(twins, field.d)
    add = (restarts * fresh)[:, columns]
    add[:, paths:] += (steps == when)[..., None] * nudge
    noise = draw(problem, paths, stream).select(columns)
    model = smoothed(problem, checked.jumping, field.x_unit)
    moves = 1 - restarts[:, columns], add
    found = label(policy, model, noise, moves, exact=exact, switching=checked.switching, smooth=checked.smooth_in_noise)

    weight = (steps >= start) & _usable(found, field.p_unit(found.paths.x[:-1]), ~explores[columns])[:paths]
    kappa = stiffness(policy, found, when, nudge, step_size(problem))
    counted = weight[(when - 1).clamp(min=0), index[:twins]]

    def clean(values: Tensor) -> Tensor:
        return values[:, :paths].nan_to_num(0.0, 0.0, 0.0)

    # A path that left the problem's domain must not poison the sums with huge features.
    alive = weight[-1, :, None]
    t, s, x, a, shocks, _ = found.paths
    x = torch.where(alive, x[:, :paths], field.unwarp(field.x_mean))
    p, psi, value = found.labels
    rewards, value = (clean(v) * alive.T for v in (found.rewards, value))
    shocks, now, p, psi = (clean(v) * alive for v in (shocks, found.scaled, p, psi))
    weight, noise = weight.to(x.dtype), noise.select(slice(paths))
    said = field.unscale(now, x[:-1], slice(None))
    return Pool(
        Paths(t[:, :paths], clean(s), x, clean(a), shocks, []),
        noise.dw,
        found.context[:, :paths].nan_to_num_(0.0, 0.0, 0.0),
        rewards,
        now,
        _second_order(Outputs(p, psi, value), said, noise, weight, step_size(problem)),
        value[0] - said.value[0],
        weight,
        ~explores * weight[-1],
        torch.where(counted, kappa, torch.nan),
    )


def _second_order(labels: Outputs, said: Outputs, noise: Noise, weight: Tensor, dt: float) -> Outputs:
    """Take from the labels what ΔM cannot: each step's noise in ΔW² − dt for v, and in ΔW for ψ.

    With a rough factor this is most of their noise. Both terms have mean zero, whatever their coefficients.
    """
    shocks = torch.cat([noise.dw, noise.dw_private], -1) * (weight[..., None] / dt**0.5)

    def explained(residual: Tensor, by: Tensor) -> Tensor:
        residual = residual - residual.mean(1, keepdim=True)
        # A path's own term is left out of its coefficient, or the mean would not stay zero.
        terms, power = residual * by, by.square()
        return by * (terms.sum(1, keepdim=True) - terms) / (power.sum(1, keepdim=True) - power + by.shape[-1])

    tails = (labels.value - said.value) * weight
    one_step = (tails - torch.cat([tails[1:], torch.zeros_like(tails[:1])])) * weight
    value = labels.value - tail_sums(explained(one_step[..., None], shocks.square() - weight[..., None]).sum(-1))
    psi = labels.psi - explained((labels.psi - said.psi) * weight[..., None], shocks[..., : noise.dw.shape[-1]])
    return Outputs(labels.gradient, psi, value)


def _usable(found: Labelled, p_unit: Tensor, fair: Tensor) -> Tensor:
    """Paths (B,) with finite labels, less the restarted ones that are wildly out of range."""
    labels = found.labels
    size = (labels.gradient / p_unit).abs().amax(0)
    finite = (size.sum(-1) + labels.psi.abs().sum((0, 2)) + labels.value.abs().sum(0)).isfinite()
    finite &= found.paths.x.isfinite().all(2).all(0)
    usual = torch.where(finite[:, None], size, 0).quantile(0.9, dim=0)
    return finite & (fair | ((size <= 30 * usual) | (usual == 0)).all(-1))
