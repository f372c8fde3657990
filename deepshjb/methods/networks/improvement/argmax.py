"""The paper's step, a = argmax H(a, p), damped where the problem is stiff: p ← p + η(label − p)."""

import torch
from torch import Tensor

from ....bsde.field.field import Field
from ....bsde.labels.feedback import Feedback, LimitedFeedback, SecantFeedback
from ....bsde.labels.pool import Pool
from ....bsde.policy import FieldPolicy
from ....controls import Finite
from ....engine import gradients
from ....model import Model
from ....model.rollout import shortfall
from ....numerics.arrays import quantile
from ....team import Team
from .base import Improvement, Residual, Target

_JUDGES = 256  # paths for the shortfall, since an argmax at every point can be expensive
_STIFFEST = 0.9  # the quantile of κ that sets η; the rest may overshoot, but are too few to matter
_SWITCHING = 3  # times the mean of κ: a switching control responds on few paths, but strongly
_LARGEST_SWITCH = 10  # caps one bumped path's κ in that mean, since a jump's κ grows as the nudge shrinks
_NEWTON_FROM = 0.5  # a step as long as this is already the Newton step, so trust cannot lengthen it
_NEUTRAL_STEPS = 4  # of conjugate gradients in `neutral_costate`, which are exact for so many controls


class Argmax(Improvement):
    name = "argmax"

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        return model.best_control(t, x, signal, s)

    def feedback_term(self, policy: FieldPolicy, context: Tensor) -> Feedback:
        if policy.given is None and self.checked.switching:
            return SecantFeedback(policy, context)
        return (LimitedFeedback if policy.given is None and self.settings.damping else Feedback)(policy, context)

    def propose(self, policy: FieldPolicy, previous: Field | None, pool: Pool, trust: float, team: Team) -> Target:
        model, labels, few = policy.model, pool.labels, slice(_JUDGES)
        lost, move = shortfall(model, pool.paths.select(few), labels.gradient[:, few])
        whole = Target(labels, 1.0, lost.nan_to_num(0.0, 0.0).sum(0))
        if policy.given is None:
            p = policy.field.units.unscale(pool.now, pool.x).gradient
            whole = whole._replace(residual=Residual(labels.gradient[:, few] - p[:, few], move))
        if not self.damped:
            return whole
        if policy.given is not None:
            p = neutral_costate(model, *pool.paths.points)
        kappa = team.gather(stiffness(model, pool, p))
        eta = step_size_for(kappa, trust, switching=self.checked.switching)
        if policy.given is not None:
            eta = min(eta, trust * first_step_size(kappa, model.steps))
        return whole._replace(target=labels._replace(gradient=torch.lerp(p, labels.gradient, eta)), step_size=eta)


@torch.no_grad()
def stiffness(model: Model, pool: Pool, p: Tensor) -> Tensor:
    """κ for each bumped path: the gain of the loop from X_{k+1} to the label, the control, and X_{k+1} again.

    For a quadratic problem κ = dt·|∂b/∂a|²·|v_xx|/|f_aa|, and η = 1/(1 + κ) is the Newton step. `p` (N, B, d) is
    what the policy acted on. A bumped path that does not count gives nan.
    """
    k, nudge, response = pool.bumps
    t, x, _, s, p, weight = (v[k, torch.arange(len(k), device=k.device)] for v in (*pool.paths.points, p, pool.weight))
    before, after = (model.drift(t, x, model.best_control(t, x, q, s), s) for q in (p, p + response))
    curvature = (nudge * response).sum(-1).abs()
    kappa = torch.where(curvature > 0, model.dt * ((after - before) * response).sum(-1) / curvature, 0)
    return torch.where(weight > 0, kappa, torch.nan)


def step_size_for(kappa: Tensor, trust: float, *, switching: bool) -> float:
    """η from the stiffness of the bumped paths (n,)."""
    mean = _SWITCHING * kappa.clamp(0, _LARGEST_SWITCH).nanmean() * switching
    eta = 1 / (1 + float(torch.fmax(quantile(kappa.flatten(), _STIFFEST), mean).nan_to_num(0.0).clamp(0, 1e6)))
    return min(eta * trust, max(eta, _NEWTON_FROM))


def first_step_size(kappa: Tensor, steps: int) -> float:
    """A limit on η for the step from a⁰.

    With no feedback yet, v_xx sums the curvature of the whole horizon. A Riccati equation shows that the optimal
    feedback brings it down by a factor of about √(1 + Σ_k κ_k).
    """
    return (1 + steps * float(kappa.clamp(0, 1e6).nanmean().nan_to_num(0.0))) ** -0.5


@torch.enable_grad()
def neutral_costate(model: Model, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
    """The p (..., d) at which the control a is as good as its neighbours.

    The first damped step starts here, so that a short step stays near a⁰. Starting from p = 0 would jump
    to the myopic policy.
    """
    p = torch.zeros_like(x)
    if isinstance(model.controls, Finite):  # it has no neighbours
        return p
    a = a.detach().clone().requires_grad_()
    try:
        drift = model.drift(t, x, a, s)
        reward = model.running_reward(t, x, a, s) / model.dt
    except RuntimeError:  # coefficients that autograd cannot follow
        return p
    (rest,) = gradients(reward.sum(), [a])
    if not (drift.requires_grad and rest.any()):
        return p
    # ∂H/∂a is affine in p, so this is a least-squares problem, and autograd gives both products with its matrix.
    # They are written as sums, since `grad_outputs` makes torch import sympy, which takes as long as an easy solve.
    probe = torch.zeros_like(x, requires_grad=True)
    (by_probe,) = torch.autograd.grad((drift * probe).sum(), a, create_graph=True, materialize_grads=True)
    error, direction, size = rest.nan_to_num(0.0, 0.0, 0.0), p, torch.ones_like(t)
    for _ in range(min(a.shape[-1], _NEUTRAL_STEPS) if by_probe.requires_grad else 0):  # conjugate gradients
        (uphill,) = torch.autograd.grad((by_probe * error).sum(), probe, retain_graph=True)
        direction = uphill + (uphill.square().sum(-1, keepdim=True) / size).nan_to_num(0.0, 0.0) * direction
        (moved,) = torch.autograd.grad((drift * direction).sum(), a, retain_graph=True)
        size = uphill.square().sum(-1, keepdim=True)
        length = (size / moved.square().sum(-1, keepdim=True)).nan_to_num(0.0, 0.0)
        p, error = p - length * direction, error - length * moved
    return p.nan_to_num(0.0, 0.0, 0.0)
