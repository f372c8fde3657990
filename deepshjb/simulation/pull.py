"""The policy's own part in a path derivative: it pulls the label λ towards the p that it acted on.

The pull is (∂b/∂x through the control)ᵀ(λ − p) dt, so it vanishes on average at the optimum, and may be changed
without moving the answer. Two changes make labels usable. A chattering policy would amplify λ − p at each step,
so the pull is limited. A switching policy has no derivative, so the pull is taken from a secant.
"""

from functools import partial

import torch
from torch import Tensor

from ..problem import step_size
from .noise import Stream
from .policy import Policy
from .rollout import Paths, actor, field_blocks


class Pull:
    """Simulate with `act`, call `attach`, then differentiate. With `exact`, nothing is limited."""

    def __init__(self, policy: Policy, context: Tensor, *, exact: bool, switching: bool) -> None:
        self.policy, self.context, self.exact = policy, context, exact
        self.idle, self.switching = policy.constant is not None, switching
        self.seen: list[Tensor] = []  # p_k
        self.costates: dict[int, Tensor] = {}  # λ_k, as the backward pass reaches it
        self.inner, self.unit = actor(policy, context, self.seen), policy.field.x_unit / policy.field.out_scale[-1]

    def act(self, k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        if self.switching:
            with torch.no_grad():
                return self.inner(k, t, x, s)
        if self.exact or self.idle:
            return self.inner(k, t, x, s)
        x = x.view_as(x)
        x.register_hook(partial(_limit_hook, self.costates, self.seen, self.unit, k))
        return self.inner(k, t, x, s.detach())

    def attach(self, paths: Paths) -> None:
        costates, seen, unit = self.costates, self.seen, self.unit
        secant = self._secant(paths) if self.switching and not self.idle else None

        def arrive(k: int, costate: Tensor) -> Tensor:
            if secant and k < len(seen):
                error = costates.pop(k + 1) - seen[k]
                costate = costate + _limit(secant[0][k] * (secant[1][k] * error).sum(-1, keepdim=True), error, unit)
            costates[k] = costate
            return costate

        for k, node in enumerate(paths.nodes):
            node.register_hook(partial(arrive, k))

    @torch.no_grad()
    def _secant(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """u and r, each (N, B, d), with r·uᵀ an estimate of dt·∂b/∂x, across about one step's move."""
        policy, problem, field = self.policy, self.policy.problem, self.policy.field
        move = (paths.x.diff(dim=0) - paths.shocks).abs().nan_to_num(0.0, 0.0).mean((0, 1))
        shift = (move + 0.1 * field.x_unit) * Stream(move, "secant").normal(*paths.shocks.shape).sign()
        rises = []
        for k in field_blocks(policy, self.context):
            t, x, s, prepared = paths.t[k], paths.x[k], paths.s[k], field.prepare(self.context[k], k, field.d)
            up, down = (
                problem.drift(t, x, policy.control(t, y, field.finish(y, *prepared) * field.p_unit(y), s), s)
                for y in (x + shift[k], x - shift[k])
            )
            rises.append((up - down) * (step_size(problem) / 2))
        return 1 / shift, torch.cat(rises).nan_to_num(0.0, 0.0, 0.0).to(shift.dtype)


def _limit_hook(
    costates: dict[int, Tensor], seen: list[Tensor], unit: Tensor, k: int, pull: Tensor | None
) -> Tensor | None:
    return None if pull is None else _limit(pull, costates.pop(k + 1) - seen[k], unit)


def _limit(pull: Tensor, error: Tensor, unit: Tensor) -> Tensor:
    """Shorten a pull (B, d) so that it cannot overshoot the error λ − p, and can barely add to it."""
    error, scaled = error * unit, pull * unit
    bound = torch.linalg.vector_norm(error, dim=-1, keepdim=True)
    bound = torch.where((error * scaled).sum(-1, keepdim=True) > 0, 0.1 * bound, bound)
    return (pull * (bound / torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)).clamp(max=1)).nan_to_num(0.0)
