"""The certificate's penalty for foresight. Its mean is zero for any field; a good one makes the bound tight."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.noise import Stream
from ..networks.least_squares import Features, least_squares, remembered
from ..networks.splines import time_basis
from ..simulation.adjoint import helpful_share, marginal_values, martingale
from ..simulation.policy import Policy, feedback
from ..simulation.rollout import Episode, Paths
from ..team import Team

_LARGEST_GAIN, _TERMS = 0.7, 3  # of the series in `_per_move`; a longer one mostly amplifies the field's errors
_MOST_LOADINGS = 128  # numbers of the correction at one point; beyond, it costs more than the training
_KNOTS, _PASSES = 13, 2


class Penalty(NamedTuple):
    """price·(the state aimed at) + p·(the shock), each (N, B, d)."""

    price: Tensor
    p: Tensor


class Correction(NamedTuple):
    share: Tensor  # of the field's own price that is kept
    weights: Tensor  # on `_surprises`


def penalty(policy: Policy, paths: Paths, context: Tensor, correction: Correction | None) -> Penalty:
    p, price, features = _from_field(policy, paths, context)
    if correction is not None:
        basis = time_basis(len(p), _KNOTS).to(p)
        loadings = features(slice(None))[:, 0] @ torch.tensordot(basis, correction.weights[:, 0], 1)
        added = (loadings.unflatten(-1, (p.shape[-1], -1)) * _surprises(policy, paths)[..., None, :]).sum(-1)
        price = correction.share * price + added
    return Penalty(price.nan_to_num(0.0, 0.0, 0.0), p.nan_to_num(0.0, 0.0, 0.0))


def has_room_for_correction(policy: Policy) -> bool:
    model = policy.model
    return (
        not model.source.finite
        and 0 < model.state_dim * (_orders(policy) * model.common_dim + model.private_dim) <= _MOST_LOADINGS
    )


def fit_correction(policy: Policy, episode: Episode) -> Correction:
    """Weights that mend the price, which should be the surprise in the next state's marginal value.

    The field gives that only through its derivatives, which nothing has fitted. So what the price leaves of that
    surprise is regressed on the increments.
    """
    paths = episode.paths
    p, price, features = _from_field(policy, paths, episode.context)
    wanted = marginal_values(policy.model, paths, p, _limited_control(policy, paths, episode.context)) - p
    share = helpful_share(price, wanted, policy.field.units, paths.x[:-1])
    left = (wanted - share * price).nan_to_num(0.0, 0.0, 0.0)
    weight, surprises = torch.ones_like(left[..., 0]), _surprises(policy, paths)
    basis, features, updates = time_basis(len(p), _KNOTS).to(p), remembered(features, weight.numel()), []
    for _ in range(_PASSES):  # the product with an increment is a noisy label, whose noise falls with what is left
        target = (left[..., None] * surprises[..., None, :]).flatten(-2)
        update, made = least_squares(basis, features, target[:, None], weight, [1] * target.shape[-1], Team())
        left = left - (made[:, 0].unflatten(-1, (p.shape[-1], -1)) * surprises[..., None, :]).sum(-1)
        updates.append(update)
    return Correction(share, torch.stack(updates).sum(0))


def _limited_control(policy: Policy, paths: Paths, context: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The controls (N, B, l) as a function of the states, through the limits alone; None without such limits."""
    if not policy.model.limits or policy.given is not None:
        return None
    signal = policy.signals(paths.x[:-1], context).detach()
    return lambda x: policy.control(paths.t, x, signal, paths.s[:-1])


def _surprises(policy: Policy, paths: Paths) -> Tensor:
    """Orthonormal functions of a step's increments, with mean zero: (N, B, `_orders`·m + m~)."""
    common, private = (v / policy.model.dt**0.5 for v in (paths.dw, paths.dw_private))
    hermite = [torch.ones_like(common), common]
    for n in range(2, _orders(policy) + 1):
        hermite.append((common * hermite[-1] - (n - 1) ** 0.5 * hermite[-2]) / n**0.5)
    return torch.cat([*hermite[1:], private], -1)


def _orders(policy: Policy) -> int:
    """A factor with heavy tails answers to an increment more steeply than any square."""
    return 3 if policy.field.outlook else 2


def _from_field(policy: Policy, paths: Paths, context: Tensor) -> tuple[Tensor, Tensor, Features]:
    """p and the price, each (N, B, d), and features for a correction, all known before the step."""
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

    return p, price, features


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

        @torch.enable_grad()
        def pull(v: Tensor, moved: Tensor = moved, x: Tensor = x) -> Tensor:
            return torch.autograd.grad((moved * v.detach()).sum(), x, retain_graph=True)[0]

        probe = stream.normal(*x.shape).sign()
        gain = (pull(probe / unit) * unit).square().mean(-1, keepdim=True).sqrt()
        brake, total = (_LARGEST_GAIN / gain).clamp(max=1), by_state[k]
        for _ in range(_TERMS):
            total = by_state[k] + brake * pull(total)
        pieces.append(total)
    return torch.cat(pieces)
