"""The certificate's penalty for foresight. Its mean is zero for any field; a good one makes the bound tight."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..certificate.bound import NEGLIGIBLE, Certificate, Penalty, bound, path_gaps
from ..checks import Checked
from ..checks.resources import most_paths
from ..model.noise import Noise, Stream
from ..model.rollout import Paths
from ..numerics.splines import time_basis
from ..settings import Settings
from ..simulation.evaluation import fresh_noise
from ..simulation.policy import Episode, play
from ..team import Team
from .field.least_squares import Features, least_squares, remembered
from .labels.adjoint import helpful_share, marginal_values, martingale
from .policy import FieldPolicy

_LARGEST_GAIN, _TERMS = 0.7, 3  # of the series in `_per_move`; a longer one mostly amplifies the field's errors
_MOST_LOADINGS = 128  # numbers of the correction at one point; beyond, it costs more than the training
_KNOTS, _PASSES = 13, 2  # of the penalty's regression: as many knots in time as a field has, and two fits
_PILOTS, _CORRECTION_POINTS = 64, 2**17  # paths that tell if the penalty needs a correction, and points that fit it


class Correction(NamedTuple):
    share: Tensor  # of the field's own price that is kept
    weights: Tensor  # on `_surprises`


@torch.no_grad()
def field_bound(
    policy: FieldPolicy, checked: Checked, settings: Settings, paths: int, sweeps: int, *key: object, enough: float = 0
) -> Certificate:
    """`certificate.bound`, with a penalty that is corrected first where that is worth it."""
    correction, model, stream = None, policy.model, Stream(policy.like, "correction", *key)
    if has_room_for_correction(policy) and not _is_tight(policy, checked, model.draw(_PILOTS, stream), sweeps, enough):
        most = most_paths(checked.problem, settings, policy.like, checked.factors)
        count = min(max(1024, _CORRECTION_POINTS // model.steps), 4 * paths, most)
        count //= 2 if model.limits and model.limits.shared != () else 1  # there a point is expensive
        correction = fit_correction(policy, play(policy, model.draw(max(count, 32), stream)))
    noises = fresh_noise(policy, settings, paths, "certificate", *key)
    return bound(
        policy,
        partial(penalty, policy, correction),
        checked,
        noises,
        sweeps,
        enough,
        priced=policy.layer.acts_on == "gradient",
    )


def _is_tight(policy: FieldPolicy, checked: Checked, noise: Noise, sweeps: int, enough: float) -> bool:
    """Whether the field's own penalty leaves nothing worth correcting. With limits it never does."""
    if policy.model.limits:
        return False
    gap = path_gaps(policy, partial(penalty, policy, None), checked, noise, min(sweeps, 5), enough).mean()
    return bool(gap <= enough or gap <= NEGLIGIBLE * play(policy, noise).reward.std())


def penalty(policy: FieldPolicy, correction: Correction | None, episode: Episode) -> Penalty:
    """price·(the state aimed at) + p·(the shock)."""
    model, paths = policy.model, episode.paths
    p, price, features = _from_field(policy, paths, episode.context)
    if correction is not None:
        basis = time_basis(len(p), _KNOTS).to(p)
        loadings = features(slice(None))[:, 0] @ torch.tensordot(basis, correction.weights[:, 0], 1)
        added = (loadings.unflatten(-1, (p.shape[-1], -1)) * _surprises(policy, paths)[..., None, :]).sum(-1)
        price = correction.share * price + added
    price, p = price.nan_to_num(0.0, 0.0, 0.0), p.nan_to_num(0.0, 0.0, 0.0)

    def charge(other: Paths) -> Tensor:
        aim = other.x[:-1] - paths.x[:-1] + model.drift(*other.points) * model.dt
        return (price * aim + p * other.shocks(model)).sum(-1)

    return Penalty(charge, price if policy.layer.acts_on == "gradient" else None)


def has_room_for_correction(policy: FieldPolicy) -> bool:
    model = policy.model
    return (
        not model.source.is_data
        and 0 < model.state_dim * (_orders(policy) * model.common_dim + model.private_dim) <= _MOST_LOADINGS
    )


def fit_correction(policy: FieldPolicy, episode: Episode) -> Correction:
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


def _limited_control(policy: FieldPolicy, paths: Paths, context: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The controls (N, B, l) as a function of the states, through the limits alone; None without such limits."""
    if not policy.model.limits or policy.given is not None:
        return None
    signal = policy.signals(paths.x[:-1], context).detach()
    return lambda x: policy.control(paths.t, x, signal, paths.s[:-1])


def _surprises(policy: FieldPolicy, paths: Paths) -> Tensor:
    """Orthonormal functions of a step's increments, with mean zero: (N, B, `_orders`·m + m~)."""
    common, private = (v / policy.model.dt**0.5 for v in (paths.dw, paths.dw_private))
    hermite = [torch.ones_like(common), common]
    for n in range(2, _orders(policy) + 1):
        hermite.append((common * hermite[-1] - (n - 1) ** 0.5 * hermite[-2]) / n**0.5)
    return torch.cat([*hermite[1:], private], -1)


def _orders(policy: FieldPolicy) -> int:
    """A factor with heavy tails answers to an increment more steeply than any square."""
    return 3 if policy.field.outlook else 2


def _from_field(policy: FieldPolicy, paths: Paths, context: Tensor) -> tuple[Tensor, Tensor, Features]:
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


def _per_move(policy: FieldPolicy, paths: Paths, context: Tensor, by_state: Tensor) -> Tensor:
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
                drift = model.drift(t, x, policy.control(t, x, policy.signal(policy.prepare(context[k], k), x), s), s)
            except RuntimeError:  # an argmax that autograd cannot follow
                return by_state
            moved = drift * -model.dt + 0 * x

        @torch.enable_grad()
        def feedback_term(v: Tensor, moved: Tensor = moved, x: Tensor = x) -> Tensor:
            return torch.autograd.grad((moved * v.detach()).sum(), x, retain_graph=True)[0]

        probe = stream.normal(*x.shape).sign()
        gain = (feedback_term(probe / unit) * unit).square().mean(-1, keepdim=True).sqrt()
        brake, total = (_LARGEST_GAIN / gain).clamp(max=1), by_state[k]
        for _ in range(_TERMS):
            total = by_state[k] + brake * feedback_term(total)
        pieces.append(total)
    return torch.cat(pieces)
