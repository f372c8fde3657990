"""The certificate's penalty for foresight. Its mean is zero for any field; a good one makes the bound tight."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.noise import Stream
from ..networks.least_squares import Features, least_squares, remembered
from ..networks.splines import time_basis
from ..simulation.adjoint import martingale
from ..simulation.labels import Pool
from ..simulation.policy import Policy, feedback
from ..simulation.rollout import Paths
from ..team import Team

_LARGEST_GAIN, _TERMS = 0.7, 3  # of the series in `_per_move`; a longer one mostly amplifies the field's errors
_MOST_LOADINGS = 128  # numbers of the correction at one point; beyond, it costs more than the training
_KNOTS = 13


class Penalty(NamedTuple):
    """price·(the state aimed at) + p·(the shock), each (N, B, d)."""

    price: Tensor
    p: Tensor


def penalty(policy: Policy, paths: Paths, context: Tensor, correction: Tensor | None) -> Penalty:
    p, _, price, features = _from_field(policy, paths, context)
    if correction is not None:
        basis = time_basis(len(p), _KNOTS).to(p)
        loadings = features(slice(None))[:, 0] @ torch.tensordot(basis, correction[:, 0], 1)
        price = price + (loadings.unflatten(-1, (p.shape[-1], -1)) * _surprises(policy, paths)[..., None, :]).sum(-1)
    return Penalty(price.nan_to_num(0.0, 0.0, 0.0), p.nan_to_num(0.0, 0.0, 0.0))


def has_room_for_correction(policy: Policy) -> bool:
    model = policy.model
    return 0 < model.state_dim * (2 * model.common_dim + model.private_dim) <= _MOST_LOADINGS


def fit_correction(policy: Policy, pool: Pool) -> Tensor:
    """Weights that mend the price, which should be the surprise in the next state's marginal value.

    The field gives that only through its derivatives, which nothing has fitted. So what the price leaves of the
    labels' surprise is regressed on the increments.
    """
    p, by_state, price, features = _from_field(policy, pool.paths, pool.context)
    left = (pool.labels.gradient + by_state - price - p).nan_to_num(0.0, 0.0, 0.0)
    target = (left[..., None] * _surprises(policy, pool.paths)[..., None, :]).flatten(-2) * pool.weight[..., None]
    basis, parts = time_basis(len(p), _KNOTS).to(p), [1] * target.shape[-1]
    return least_squares(
        basis, remembered(features, pool.weight.numel()), target[:, None], pool.weight * pool.fair, parts, Team()
    )[0]


def _surprises(policy: Policy, paths: Paths) -> Tensor:
    """Orthonormal functions of a step's increments, with mean zero: (N, B, 2m + m~)."""
    common, private = (v / policy.model.dt**0.5 for v in (paths.dw, paths.dw_private))
    return torch.cat([common, (common.square() - 1) / 2**0.5, private], -1)


def _from_field(policy: Policy, paths: Paths, context: Tensor) -> tuple[Tensor, Tensor, Tensor, Features]:
    """p, ∂ΔM/∂X and the price, each (N, B, d), and features for a correction, all known before the step."""
    field, units = policy.field, policy.field.units
    slopes = martingale(field, paths, paths.shocks(policy.model), context)
    p = units.unscale(slopes.scaled, paths.x[:-1]).gradient
    price = (
        _per_move(policy, paths, context, slopes.by_state) if policy.layer.acts_on == "gradient" else slopes.by_state
    )

    def features(k: slice) -> Tensor:
        x, out = units.state(paths.x[:-1][k]), slopes.scaled[k]
        heads = [field.head(name).features(x, context[k], k, out) for name in ("dense", "hidden")]
        return torch.cat([*heads, out[:, None].asinh()], -1).nan_to_num(0.0, 0.0, 0.0)

    return p, slopes.by_state, price, features


def _per_move(policy: Policy, paths: Paths, context: Tensor, by_state: Tensor) -> Tensor:
    """Turn ∂ΔM/∂X_k into ∂ΔM/∂y_k, for the state y = X + b dt that the control aims at: (N, B, d).

    The field knows only the first, which the policy's feedback has shrunk by ∂y/∂X. A short Neumann series
    inverts that. It is linear in `by_state`, with coefficients known at step k, so the mean stays zero.
    """
    model, unit = policy.model, policy.field.units.x_unit
    stream, pieces = Stream(by_state, "probe"), []
    for k in policy.field.blocks(context):
        with torch.enable_grad():
            t, x, s = paths.t[k], paths.x[k].detach().requires_grad_(), paths.s[k]
            try:
                drift = model.drift(t, x, feedback(policy, policy.prepare(context[k], k), t, x, s)[1], s)
            except RuntimeError:  # an argmax that autograd cannot follow
                return by_state
            moved = drift * -model.dt + 0 * x

        def pull(v: Tensor, moved: Tensor = moved, x: Tensor = x) -> Tensor:
            return torch.autograd.grad(moved, x, v, retain_graph=True)[0]

        probe = stream.normal(*x.shape).sign()
        gain = (pull(probe / unit) * unit).square().mean(-1, keepdim=True).sqrt()
        brake, total = (_LARGEST_GAIN / gain).clamp(max=1), by_state[k]
        for _ in range(_TERMS):
            total = by_state[k] + brake * pull(total)
        pieces.append(total)
    return torch.cat(pieces)
