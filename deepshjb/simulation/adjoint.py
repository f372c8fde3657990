"""Labels for (p, ψ, v) from the linear BSDE of a policy and from its derivatives.

With ΔM_k = p_k·(σΔW + σ~ΔW~) + ψ_k·ΔW and Y_k = G + Σ_{j≥k} (f_j dt − ΔM_j):

    v_k = E_k[Y_k]      p_k = E_k[∂Y_{k+1}/∂X_{k+1}]      ψ_k = E_k[∂Y_{k+1}/∂ΔW_k at fixed X_{k+1}]

These hold for any field inside ΔM; the better it is, the less noisy the labels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..networks.field import Outputs
from ..problem import Problem, step_size
from .noise import Noise, factors_of
from .policy import Policy
from .pull import Pull
from .rollout import Moves, Paths, field_blocks, rollout

_TRACE = 0.8  # per step: how fast later residuals fade from the derivative-free label of ψ


class Martingale(NamedTuple):
    scaled: Tensor  # (N, B, d+m+1): the field along the paths, in its standard units
    increments: Tensor  # (N, B): ΔM_k
    by_state: Tensor  # (N, B, d): ∂ΔM_k/∂X_k through p and ψ
    by_context: Tensor  # (N, B, C)


class Labelled(NamedTuple):
    paths: Paths
    context: Tensor  # (N, B, C)
    scaled: Tensor  # (N, B, d+m+1): what the field says now
    labels: Outputs  # each (N, B, ...)
    rewards: Tensor  # (N+1, B)


def gradients(total: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Derivatives of a scalar; zero for an input that it does not depend on."""
    live = [v for v in inputs if v.requires_grad] if total.requires_grad else []
    found = dict(zip(map(id, live), torch.autograd.grad(total, live, materialize_grads=True))) if live else {}
    return [found[id(v)] if id(v) in found else torch.zeros_like(v) for v in inputs]


def tail_sums(terms: Tensor) -> Tensor:
    """Σ_{j≥k} along the first axis."""
    return terms.flip(0).cumsum(0).flip(0)


@torch.enable_grad()
def martingale(policy: Policy, paths: Paths, context: Tensor, dw: Tensor) -> Martingale:
    """ΔM and its derivatives; all times of a block go through the field in one call."""
    field, pieces = policy.field, []
    for k in field_blocks(policy, context):
        x, c = paths.x[k].detach().requires_grad_(), context[k].detach().requires_grad_()
        out = field.finish(x, *field.prepare(c, k, field.d + field.m + 1))
        p, psi, _ = field.unscale(out, x, k)
        increments = (p * paths.shocks[k].detach()).sum(-1) + (psi * dw[k]).sum(-1)
        slopes = gradients(increments.sum(), [x, c])
        with torch.no_grad():
            out = out.clone()
            out[..., -1:] += field.products(x, c, out, k)
        pieces.append((out, increments.detach(), *slopes))
    return Martingale(*map(torch.cat, zip(*pieces)))


@torch.enable_grad()
def label(
    policy: Policy,
    model: Problem,
    noise: Noise,
    moves: Moves | None = None,
    *,
    exact: bool,
    switching: bool,
    smooth: bool,
) -> Labelled:
    """Simulate `model`, which is the policy's problem up to smoothing, and differentiate once.

    The policy's own derivative drops out at the optimum. Unless `exact`, it is therefore limited in x and
    left out in W, which keeps the labels of a chattering policy bounded. Unless `smooth` in W, the label
    of ψ comes from the BSDE's residual, with no derivative.
    """
    field = policy.field
    dw = noise.dw.detach().requires_grad_(smooth and field.m > 0)
    factors = factors_of(model, dw)
    context = field.context(dw, factors[:-1])
    s, c = factors.detach().requires_grad_(factors.requires_grad), context.detach()
    pull = Pull(policy, c.requires_grad_(exact and context.requires_grad), exact=exact, switching=switching)
    paths = rollout(model, noise, s, pull.act, moves, track=True)
    pull.attach(paths)
    rewards = paths.rewards(model)
    m = martingale(policy, paths, c, noise.dw)
    now = field.unscale(m.scaled, paths.x[:-1].detach(), slice(None))
    total = rewards.sum() - (m.by_state * paths.x[:-1]).sum() - (now.gradient * paths.shocks).sum()
    *costates, by_s, by_c = gradients(total, [*paths.nodes[1:], s, c])

    rewards = rewards.detach()
    value = tail_sums(rewards[:-1] - m.increments) + rewards[-1]
    if smooth:
        (psi,) = gradients((factors * by_s).sum() + (context * (by_c - m.by_context)).sum(), [dw])
    else:
        psi = now.psi + _faded(value - now.value)[..., None] * noise.dw / step_size(model)
    labels = Outputs(torch.stack(costates) - m.by_state, psi, value)
    paths = Paths(paths.t, s.detach(), paths.x.detach(), paths.a.detach(), paths.shocks.detach(), [])
    return Labelled(paths, context.detach(), m.scaled, labels, rewards)


def _faded(residual: Tensor) -> Tensor:
    """Σ_j trace^j δ_{k+j}, from the residuals R_k = Σ_j δ_{k+j} (N, B), by doubling."""
    total = residual - torch.cat([residual[1:], torch.zeros_like(residual[:1])])
    for reach in (1, 2, 4, 8, 16):
        total = torch.cat([total[:-reach] + _TRACE**reach * total[reach:], total[-reach:]])
    return total
