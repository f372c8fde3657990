"""The feedback term of a path derivative: a change of the state changes the control, and so the later states.

It is (∂b/∂x through the control)ᵀ(λ − p) dt, so it vanishes on average at the optimum, and may be changed
without moving the answer. Each class is one way to take it, in one step of the backward pass.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...controls import inward
from ...engine import Input, Shared, gradients
from ...model.noise import Stream
from ...model.rollout import Paths
from ..policy import FieldPolicy

_GROWTH = 0.1  # the share by which one step's feedback term may add to an error; more compounds over a long grid
_NARROWEST = 0.1  # of the state's spread: the secant's width where the state hardly moves


class Term(NamedTuple):
    """`slopes(t, x, s, by_a, costate, *rows)` is what the control adds to the derivatives in x and s.

    It gets the derivative in the control, the next state's costate, and one step's rows of the `inputs`. The
    derivatives in those inputs that require a gradient follow the first two results.
    """

    slopes: Callable[..., list[Tensor]]
    inputs: list[Input]


class Feedback:
    """The exact derivative, in x and in W."""

    reads_slope = True  # whether the term needs the derivative in the control
    gives_slope = False  # whether the labels include ∂Y/∂a
    is_limited = False  # the labels may trade bias away from the fixed point for less noise

    def __init__(self, policy: FieldPolicy, context: Tensor) -> None:
        self.policy, self.context = policy, context

    def term(self, paths: Paths) -> Term:
        rule = self.policy.rule(self.context, slice(None))
        live = [not isinstance(v, Shared) and v.requires_grad for v in rule.inputs]

        def slopes(t: Tensor, x: Tensor, s: Tensor, by_a: Tensor, costate: Tensor, *given: Tensor) -> list[Tensor]:
            x, s = _leaves(x, s)
            rows = [_leaves(v)[0] if is_live else v for v, is_live in zip(given, live)]
            return gradients((rule.decide(t, x, s, *rows) * by_a).sum(), [x, s, *(v for v in rows if v.requires_grad)])

        return Term(slopes, list(rule.inputs))


FeedbackFactory = Callable[[FieldPolicy, Tensor], Feedback]  # a policy and its context (N, B, C) -> its feedback term


def _leaves(*values: Tensor) -> list[Tensor]:
    return [v.detach().requires_grad_() for v in values]


class NoFeedback(Feedback):
    """The control is taken as given."""

    reads_slope = False

    def term(self, paths: Paths) -> Term:
        return Term(lambda t, x, s, *_: [torch.zeros_like(x), torch.zeros_like(s)], [])


class BrakedFeedback(Feedback):
    """For a policy that projects an anchor μ on limits. The limits keep their exact derivative, which carries
    their multipliers. That of μ is braked wherever it would overshoot a disturbance, or amplify it.
    """

    gives_slope = is_limited = True

    def __init__(self, policy: FieldPolicy, context: Tensor, probe: Tensor, rate: Callable[[Tensor], Tensor]) -> None:
        """`probe` (l,) is the size of the disturbance of μ to try, and `rate(a)` is ∂a/∂μ."""
        self.policy, self.context, self.probe, self.rate = policy, context.detach(), probe, rate

    def term(self, paths: Paths) -> Term:
        policy, prepared = self.policy, self.policy.prepare(self.context, slice(None))

        def slopes(
            t: Tensor, x: Tensor, s: Tensor, by_a: Tensor, _: Tensor, brake: Tensor, *rows: Tensor
        ) -> list[Tensor]:
            x, read, s = _leaves(x, x, s)
            a = policy.control(t, x, policy.signal(prepared.at(*rows), read), s)
            by_x, by_read, by_s = gradients((a * by_a).sum(), [x, read, s])
            return [torch.addcmul(by_x, brake, by_read), by_s]

        return Term(slopes, [self._brakes(paths), *prepared.inputs])

    @torch.no_grad()
    def _brakes(self, paths: Paths) -> Tensor:
        """(N, B, 1), from what μ does one step after a control is disturbed. That is known by then, so no bias."""
        policy, model, (t, x, a, s) = self.policy, self.policy.model, paths.points
        probe = inward(model.controls, a, self.probe * self.rate(a) * Stream(a, "brake").normal(*a.shape).sign())
        unit, seen = self.probe * self.rate(a), policy.signals(x, self.context)

        def gains(push: Tensor) -> tuple[Tensor, Tensor]:
            """Of the loop from a_{k−1} to μ_k: its square, and its part along the disturbance."""
            moved, cause = x + push.roll(1, 0), (probe / unit).roll(1, 0)
            answer = (policy.signals(moved, self.context) - seen) / self.probe
            return (answer * answer).sum(-1) / cause.square().sum(-1), (answer * cause).sum(-1) / cause.square().sum(-1)

        size, along = gains((model.drift(t, x, a + probe, s) - model.drift(t, x, a, s)) * model.dt)
        brake = torch.minimum(size.rsqrt(), _GROWTH / along.clamp(min=0))
        if not model.is_euler:  # an answer to a control's noise only multiplies the labels' own
            noise, _ = gains(model.shock(t, x, a + probe, s, paths.news) - paths.shocks(model))
            brake = torch.minimum(brake, torch.maximum(size, -along) / noise).where(noise > 0, brake)
        return brake.clamp(max=1).nan_to_num(0.0)[..., None]


class LimitedFeedback(Feedback):
    """A chattering policy would amplify λ − p at each step, so the feedback term is limited in x and left out in W."""

    is_limited = True

    def __init__(self, policy: FieldPolicy, context: Tensor) -> None:
        super().__init__(policy, context.detach())
        self.unit = policy.field.units.x_unit / policy.field.units.of("value")

    def term(self, paths: Paths) -> Term:
        policy, prepared = self.policy, self.policy.prepare(self.context, slice(None))

        def slopes(t: Tensor, x: Tensor, s: Tensor, by_a: Tensor, costate: Tensor, *rows: Tensor) -> list[Tensor]:
            p = policy.signal(prepared.at(*rows), x := _leaves(x)[0])
            (by_x,) = gradients((policy.control(t, x, p, s) * by_a).sum(), [x])
            return [_limit(by_x, costate - p.detach(), self.unit), torch.zeros_like(s)]

        return Term(slopes, prepared.inputs)


class SecantFeedback(LimitedFeedback):
    """A switching policy has no derivative, so the feedback term is taken from a secant."""

    reads_slope = False

    @torch.no_grad()
    def term(self, paths: Paths) -> Term:
        def slopes(t: Tensor, x: Tensor, s: Tensor, by_a: Tensor, costate: Tensor, *rows: Tensor) -> list[Tensor]:
            (across, rise, _), error = rows, costate - rows[2]
            return [_limit(across * (rise * error).sum(-1, keepdim=True), error, self.unit), torch.zeros_like(s)]

        return Term(slopes, [*self._secant(paths), self.policy.signals(paths.x[:-1], self.context)])

    def _secant(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """u and r, each (N, B, d), with r·uᵀ an estimate of dt·∂b/∂x, across about one step's move."""
        policy, model, shocks = self.policy, self.policy.model, paths.shocks(self.policy.model)
        move = (paths.x.diff(dim=0) - shocks).abs().nan_to_num(0.0, 0.0).mean((0, 1))
        shift = (move + _NARROWEST * policy.field.units.x_unit) * Stream(move, "secant").normal(*shocks.shape).sign()
        rises = []
        for k in policy.field.blocks(self.context):
            t, x, s, prepared = paths.t[k], paths.x[k], paths.s[k], policy.prepare(self.context[k], k)
            up, down = (
                model.drift(t, x, policy.control(t, y, policy.signal(prepared, y), s), s)
                for y in (x + shift[k], x - shift[k])
            )
            rises.append((up - down) * (model.dt / 2))
        return 1 / shift, torch.cat(rises).nan_to_num(0.0, 0.0, 0.0).to(shift.dtype)


def _limit(feedback_term: Tensor, error: Tensor, unit: Tensor) -> Tensor:
    """Shorten a feedback term (B, d) so that it cannot overshoot the error λ − p, and can barely add to it."""
    error, scaled = error * unit, feedback_term * unit
    bound = torch.linalg.vector_norm(error, dim=-1, keepdim=True)
    bound = torch.where((error * scaled).sum(-1, keepdim=True) > 0, _GROWTH * bound, bound)
    return (feedback_term * (bound / torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)).clamp(max=1)).nan_to_num(
        0.0
    )
