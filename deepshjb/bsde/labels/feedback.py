"""The feedback term of a path derivative: a change of the state changes the control, and so the later states.

It is (∂b/∂x through the control)ᵀ(λ − p) dt, so it vanishes on average at the optimum, and may be changed
without moving the answer. Each class is one way to take it: simulate with `act`, call `attach`, then differentiate.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...controls import inward
from ...model.noise import Stream
from ...model.rollout import Paths, Tape
from ..policy import FieldPolicy, actor, by_step, feedback

_GROWTH = 0.1  # the share by which one step's feedback term may add to an error; more compounds over a long grid
_NARROWEST = 0.1  # of the state's spread: the secant's width where the state hardly moves


class Feedback:
    """The exact derivative, in x and in W."""

    gives_slope = False  # whether the labels include ∂Y/∂a
    is_limited = False  # the labels may trade bias away from the fixed point for less noise

    def __init__(self, policy: FieldPolicy, context: Tensor) -> None:
        self.policy, self.context = policy, context
        self.seen: list[Tensor] = []  # the signal of each step
        self.inner = actor(policy, context, self.seen)

    def act(self, k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return self.inner(k, t, x, s)

    def attach(self, paths: Paths, tape: Tape) -> None:
        pass


FeedbackFactory = Callable[[FieldPolicy, Tensor], Feedback]  # a policy and its context (N, B, C) -> its feedback term


class NoFeedback(Feedback):
    """The control is taken as given."""

    @torch.no_grad()
    def act(self, k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return self.inner(k, t, x, s)


class BrakedFeedback(Feedback):
    """For a policy that projects an anchor μ on limits. The limits keep their exact derivative, which carries
    their multipliers. That of μ is braked wherever it would overshoot a disturbance, or amplify it.
    """

    gives_slope = is_limited = True

    def __init__(self, policy: FieldPolicy, context: Tensor, probe: Tensor, rate: Callable[[Tensor], Tensor]) -> None:
        """`probe` (l,) is the size of the disturbance of μ to try, and `rate(a)` is ∂a/∂μ."""
        self.policy, self.context, self.probe, self.rate = policy, context.detach(), probe, rate
        self.prepared = by_step(policy, self.context)
        self.brakes: list[Tensor] = []
        self.seen = []

    def act(self, k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        brakes, read = self.brakes, x.view_as(x)
        read.register_hook(lambda feedback_term: None if feedback_term is None else feedback_term * brakes[k])
        signal = self.policy.signal(next(self.prepared), read)
        self.seen.append(signal.detach())
        a = self.policy.control(t, x, signal, s)
        return a if a.requires_grad else a.clone().requires_grad_()

    @torch.no_grad()
    def attach(self, paths: Paths, tape: Tape) -> None:
        """Disturb each control, and see what μ does about it one step later. That is known by then, so no bias."""
        policy, model, (t, x, a, s) = self.policy, self.policy.model, paths.points
        probe = inward(model.controls, a, self.probe * self.rate(a) * Stream(a, "brake").normal(*a.shape).sign())
        unit = self.probe * self.rate(a)

        def gains(push: Tensor) -> tuple[Tensor, Tensor]:
            """Of the loop from a_{k−1} to μ_k: its square, and its part along the disturbance."""
            moved, cause = x + push.roll(1, 0), (probe / unit).roll(1, 0)
            answer = (policy.signals(moved, self.context) - torch.stack(self.seen)) / self.probe
            return (answer * answer).sum(-1) / cause.square().sum(-1), (answer * cause).sum(-1) / cause.square().sum(-1)

        size, along = gains((model.drift(t, x, a + probe, s) - model.drift(t, x, a, s)) * model.dt)
        brake = torch.minimum(size.rsqrt(), _GROWTH / along.clamp(min=0))
        if not model.is_euler:  # an answer to a control's noise only multiplies the labels' own
            noise, _ = gains(model.shock(t, x, a + probe, s, paths.news) - paths.shocks(model))
            brake = torch.minimum(brake, torch.maximum(size, -along) / noise).where(noise > 0, brake)
        self.brakes.extend(brake.clamp(max=1).nan_to_num(0.0)[..., None])


class LimitedFeedback(Feedback):
    """A chattering policy would amplify λ − p at each step, so the feedback term is limited in x and left out in W."""

    is_limited = True

    def __init__(self, policy: FieldPolicy, context: Tensor) -> None:
        super().__init__(policy, context.detach())
        self.costates: dict[int, Tensor] = {}  # λ_k, as the backward pass reaches it
        self.unit = policy.field.units.x_unit / policy.field.units.of("value")

    def act(self, k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        # Hooks must not hold `self`, or the graph would keep itself alive.
        costates, seen, unit, x = self.costates, self.seen, self.unit, x.view_as(x)
        x.register_hook(
            lambda feedback_term: (
                None if feedback_term is None else _limit(feedback_term, costates.pop(k + 1) - seen[k], unit)
            )
        )
        return self.inner(k, t, x, s.detach())

    def attach(self, paths: Paths, tape: Tape) -> None:
        for k, node in enumerate(tape.x):
            node.register_hook(partial(self.costates.__setitem__, k))


class SecantFeedback(LimitedFeedback):
    """A switching policy has no derivative, so the feedback term is taken from a secant."""

    @torch.no_grad()
    def act(self, k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return self.inner(k, t, x, s)

    def attach(self, paths: Paths, tape: Tape) -> None:
        costates, seen, unit, (across, rise) = self.costates, self.seen, self.unit, self._secant(paths)

        def arrive(k: int, costate: Tensor) -> Tensor:
            if k < len(seen):
                error = costates.pop(k + 1) - seen[k]
                costate = costate + _limit(across[k] * (rise[k] * error).sum(-1, keepdim=True), error, unit)
            costates[k] = costate
            return costate

        for k, node in enumerate(tape.x):
            node.register_hook(partial(arrive, k))

    @torch.no_grad()
    def _secant(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """u and r, each (N, B, d), with r·uᵀ an estimate of dt·∂b/∂x, across about one step's move."""
        policy, model, shocks = self.policy, self.policy.model, paths.shocks(self.policy.model)
        move = (paths.x.diff(dim=0) - shocks).abs().nan_to_num(0.0, 0.0).mean((0, 1))
        shift = (move + _NARROWEST * policy.field.units.x_unit) * Stream(move, "secant").normal(*shocks.shape).sign()
        rises = []
        for k in policy.field.blocks(self.context):
            t, x, s, prepared = paths.t[k], paths.x[k], paths.s[k], policy.prepare(self.context[k], k)
            up, down = (
                model.drift(t, x, feedback(policy, prepared, t, y, s)[1], s) for y in (x + shift[k], x - shift[k])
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
