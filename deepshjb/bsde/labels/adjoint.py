"""Labels for (p, ψ, v) from the linear BSDE of a policy and from its derivatives.

With ΔM_k = p_k·(σΔW + σ~ΔW~) + ψ_k·ΔW and Y_k = G + Σ_{j≥k} (f_j dt − ΔM_j):

    v_k = E_k[Y_k]      p_k = E_k[∂Y_{k+1}/∂X_{k+1}]      ψ_k = E_k[∂Y_{k+1}/∂ΔW_k at fixed X_{k+1}]

These hold for any field inside ΔM; the better it is, the less noisy the labels.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...engine import Loop, Shared, gradients
from ...model import Model, News
from ...model.noise import Noise
from ...model.rollout import Moves, Paths, news_of, rollout
from ...numerics.arrays import tail_sums
from ..field.field import Field
from ..field.units import Outputs, Units
from ..policy import FieldPolicy
from .fading import faded, traces
from .feedback import FeedbackFactory, Term

_BENEFIT = 4  # of the doubt: the surprise that a variate is tried against is itself only the field's
_JUDGES = 256  # paths that tell how far the variate helps
_TRACE = 0.8  # per step: how fast later residuals fade from the derivative-free label of ψ


class Martingale(NamedTuple):
    scaled: Tensor  # (N, B, d+m+1+e): the field along the paths, in its standard units
    increments: Tensor  # (N, B): ΔM_k
    by_state: Tensor  # (N, B, d): ∂ΔM_k/∂X_k through p and ψ
    by_context: Tensor  # (N, B, C)


class Labelled(NamedTuple):
    paths: Paths
    shocks: Tensor  # (N, B, d)
    context: Tensor  # (N, B, C)
    scaled: Tensor  # (N, B, d+m+1+e): what the field says now
    labels: Outputs  # each (N, B, ...); `choice` is what the field says
    rewards: Tensor  # (N+1, B)
    slope: Tensor  # (N, B, l): ∂Y_k/∂a_k, if the feedback term gives it; else of width 0


@torch.enable_grad()
def martingale(field: Field, paths: Paths, shocks: Tensor, context: Tensor) -> Martingale:
    """ΔM and its derivatives; all times of a block go through the field in one call."""
    pieces = []
    for k in field.blocks(context):
        x = paths.x[k].detach().requires_grad_()
        c = context[k].detach().requires_grad_()
        out = field.prepare(c, k, "gradient", "choice")(x)
        p, psi, *_ = field.units.unscale(out, x, k)
        increments = (p * shocks[k].detach()).sum(-1) + (psi * paths.dw[k].detach()).sum(-1)
        slopes = gradients(increments.sum(), [x, c])
        with torch.no_grad():
            pieces.append((field.with_products(out.detach(), x, c, k), increments.detach(), *slopes))
    return Martingale(*map(torch.cat, zip(*pieces)))


@torch.enable_grad()
def label(
    policy: FieldPolicy,
    model: Model,
    noise: Noise,
    moves: Moves | None,
    make_feedback: FeedbackFactory,
    *,
    smooth: bool,
    coupled: bool,
) -> Labelled:
    """Simulate `model`, which is the policy's own up to smoothing, and differentiate once.

    `make_feedback` says how the policy's own derivative enters. Unless `smooth` in W, the label of ψ comes from the
    BSDE's residual, with no derivative.
    """
    field = policy.field
    dw = noise.dw.detach().requires_grad_(smooth and model.common_dim > 0)
    factors = model.factors(noise._replace(dw=dw))
    context = field.context(dw, factors[:-1], noise.past)
    s, c = (v.detach().requires_grad_(v.requires_grad) for v in (factors, context))
    with torch.no_grad():
        paths = rollout(policy.model, noise, s, policy.rules(c), moves)
        feedback_term = make_feedback(policy, c)
    # A transition's increments cannot be told from its factors, so both count, less the shock that p accounts for.
    answers = policy.given is None or model.limits is not None or feedback_term.gives_slope  # else a is a constant
    live = True, feedback_term.reads_slope and answers, s.requires_grad, dw.requires_grad and not model.is_euler
    free = dict(zip(("x", "a", "s", "dw"), _leaves((paths.x, paths.a, s, noise.dw), live)))
    rewards = (paths := paths._replace(**free)).rewards(model)
    shocks = paths.shocks(model)
    paths = paths.detach()
    m = martingale(field, paths, shocks, c)
    now = field.units.unscale(m.scaled, paths.x[:-1].detach())
    if feedback_term.is_limited:
        few = slice(_JUDGES)
        surprise = marginal_values(model, paths.select(few), now.gradient[:, few]) - now.gradient[:, few]
        if moves is not None:  # a restart is no surprise of the step's
            surprise[:-1] *= moves[0][1:, few]
        share = helpful_share(m.by_state[:, few], surprise, field.units, paths.x[:-1, few].detach())
        m = m._replace(by_state=m.by_state * share)
    fades = policy.given is None and feedback_term.is_limited
    trace = traces(model, field.units, paths, coupled=coupled) if fades else None
    total = rewards.sum() - (m.by_state * free["x"][:-1]).sum() - (now.gradient * shocks).sum()
    by_x, by_a, by_s, by_dw = gradients(total, list(free.values()))
    term = feedback_term.term(paths)
    fading = [] if trace is None else [now.gradient + m.by_state, trace]
    costates, by_a, here, later, direct, *by_rows = _backwards(
        model, field.units, paths, moves, fading, term, live, by_x, by_a
    )
    by_s, by_dw = by_s + pad(here, (0, 0, 0, 0, 0, 1)) + pad(later, (0, 0, 0, 0, 1, 0)), by_dw + direct
    rows = (v for v in term.inputs if not isinstance(v, Shared) and v.requires_grad)
    (by_c,) = gradients(sum(((u * v).sum() for u, v in zip(rows, by_rows)), c.new_zeros(())), [c])
    costates, slope = costates[1:], paths.a[..., :0]
    if feedback_term.gives_slope:  # ΔM's slope in the state is a control variate here too
        t, x, a, s = paths.points
        aim = model.drift(t, x, (a := a.clone().requires_grad_()), s) * model.dt
        slope = by_a - gradients((aim * m.by_state).sum(), [a])[0]

    rewards = rewards.detach()
    value = tail_sums(rewards[:-1] - m.increments) + rewards[-1]
    if smooth:
        psi = by_dw + gradients((factors * by_s).sum() + (context * (by_c - m.by_context)).sum(), [dw])[0]
    else:
        psi = now.psi + _faded(value - now.value)[..., None] * noise.dw / model.dt
    labels = Outputs(costates - m.by_state, psi, value, now.choice)
    return Labelled(paths, shocks.detach(), context.detach(), m.scaled, labels, rewards, slope)


def _leaves(values: tuple[Tensor, ...], live: tuple[bool, ...]) -> list[Tensor]:
    """Only those that are `live` require a gradient, since autograd may not be able to follow the others."""
    return [v.detach().requires_grad_(is_live) for v, is_live in zip(values, live)]


@torch.no_grad()
def _backwards(
    model: Model,
    units: Units,
    paths: Paths,
    moves: Moves | None,
    fading: list[Tensor],
    term: Term,
    live: tuple[bool, ...],
    *direct: Tensor,
) -> list[Tensor]:
    """The adjoint equation, from the `direct` derivatives of the total in x (N+1, B, d) and in a (N, B, l).

    It gives the costates (N+1, B, d), and for each step the whole derivatives in a, in its factors, in the next ones,
    in ΔW, and in the inputs of the feedback `term`. `live` says which of x, a, s and ΔW are differentiated.
    """

    @torch.enable_grad()
    def step(costate: Tensor, t: Tensor, *given: Tensor) -> list[Tensor]:
        (s, following, dw, private, x, a, by_x, by_a, keep), rest = given[:9], given[9:]
        t = t.expand(len(x), 1)
        passed = faded(costate, rest[0], rest[1], units) if fading else costate
        x, a, s, following, dw = own = _leaves((x, a, s, following, dw), (*live[:3], *live[2:]))
        found = gradients((model.step(t, x, a, s, News(following, dw, private)) * (keep * passed)).sum(), own)
        by_a = by_a + found[1]
        more_x, more_s, *by_rows = term.slopes(t, x.detach(), s.detach(), by_a, costate, *rest[len(fading) :])
        return [by_x + found[0] + more_x, by_a, found[2] + more_s, *found[3:], *by_rows]

    keep = torch.ones_like(paths.t[:1]) if moves is None else pad(moves[0][1:], (0, 0, 0, 0, 0, 1), value=1.0)
    own = paths.x[:-1], paths.a, direct[0][:-1], direct[1], keep, *fading
    inputs = [*news_of(model, paths, paths.s, slice(None)), *own, *term.inputs]
    inputs = [v if isinstance(v, Shared) else v.detach() for v in inputs]
    return model.engine.scan(Loop(step, inputs, model.steps, direct[0][-1], backwards=True))


@torch.enable_grad()
def marginal_values(model: Model, paths: Paths, p: Tensor, control: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """∇v at X_1..X_N by the envelope theorem, from the field's p. Both are (N, B, d).

    Where limits move the control with the state, `control` gives it (N, B, l) from the states before each step.
    """
    paths = paths.detach()
    x, (t, _, a, s) = paths.x.clone().requires_grad_(), paths.points
    a = control(x[:-1]) if control else a
    ahead = (p * (x[:-1] + model.drift(t, x[:-1], a, s) * model.dt)).sum()
    return gradients(ahead + paths._replace(x=x, a=a).rewards(model).sum(), [x])[0][1:]


def helpful_share(variate: Tensor, surprise: Tensor, units: Units, x: Tensor) -> Tensor:
    """The share of a control variate to use against a `surprise` in ∇v, after steps from x. All (N, B, d).

    The variate is a derivative of the field that nothing has fitted. Where ψ is mostly noise, it only adds noise.
    """
    variate, surprise = (units.standard_gradient(v, x).nan_to_num(0.0, 0.0, 0.0).double() for v in (variate, surprise))
    share = (variate * surprise).sum() / variate.square().sum()
    return (_BENEFIT * share).nan_to_num(1.0).clamp(0, 1).to(units.x_mean.dtype)


def _faded(residual: Tensor) -> Tensor:
    """Σ_j trace^j δ_{k+j}, from the residuals R_k = Σ_j δ_{k+j} (N, B), by doubling."""
    total = residual - torch.cat([residual[1:], torch.zeros_like(residual[:1])])
    for reach in (1, 2, 4, 8, 16):
        total = torch.cat([total[:-reach] + _TRACE**reach * total[reach:], total[-reach:]])
    return total
