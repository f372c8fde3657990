"""The Euler scheme: the only loop over time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..argmax import best_control
from ..networks.head import time_blocks
from ..problem import Problem, grid, hamiltonian, step_size
from .noise import Noise, factors_of
from .policy import Policy, compiled_feedback, feedback

Act = Callable[[int, Tensor, Tensor, Tensor], Tensor]  # (k, t, x, s) -> a (B, l)
Moves = tuple[Tensor, Tensor]  # keep (N, B, 1), add (N, B, d): X_k becomes keep·X_k + add


class Paths(NamedTuple):
    t: Tensor  # (N, B, 1)
    s: Tensor  # (N+1, B, k)
    x: Tensor  # (N+1, B, d)
    a: Tensor  # (N, B, l)
    shocks: Tensor  # (N, B, d): σ ΔW + σ~ ΔW~
    nodes: list[Tensor]  # the N+1 states as autograd knows them

    def rewards(self, problem: Problem) -> Tensor:
        """f dt for each step, then G: (N+1, B)."""
        running = problem.running_reward(self.t, self.x[:-1], self.a, self.s[:-1]) * step_size(problem)
        return torch.cat([running, problem.terminal_reward(self.x[-1], self.s[-1])[None]]).to(self.x.dtype)


def rollout(
    problem: Problem, noise: Noise, s: Tensor, act: Act, moves: Moves | None = None, *, track: bool = False
) -> Paths:
    """Simulate with factors s (N+1, B, k). With `track`, autograd can differentiate in every state."""
    dt = step_size(problem)
    x = problem.initial_state(noise.z).to(noise.z.dtype)
    if track:
        x = x.detach().requires_grad_()
    times = grid(problem, x)[:-1, None].expand(-1, len(x), 1)
    states, controls, shocks = [], [], []
    for k, (t, s_k, dw, private) in enumerate(zip(times, s, noise.dw, noise.dw_private)):
        if moves is not None:
            x = torch.addcmul(moves[1][k], x, moves[0][k])
        a = act(k, t, x, s_k)
        shock = problem.diffusion(t, x, s_k, dw, private)
        states.append(x)
        controls.append(a)
        shocks.append(shock)
        x = torch.add(x + shock, problem.drift(t, x, a, s_k), alpha=dt).to(x.dtype)
    states.append(x)
    return Paths(times, s, torch.stack(states), torch.stack(controls), torch.stack(shocks).to(x.dtype), states)


def field_blocks(policy: Policy, context: Tensor) -> Iterator[slice]:
    field = policy.field
    width = field.context_dim + field.d + field.deep * field.from_state.out_features
    return time_blocks(len(context), context.shape[1], width, context)


def actor(policy: Policy, context: Tensor, seen: list[Tensor] | None = None) -> Act:
    """The policy on a context (N, B, C), to be called for k = 0, 1, ... in turn. Each p is added to `seen`."""
    constant, field = policy.constant, policy.field
    if constant is not None:
        return lambda k, t, x, s: constant.expand(len(x), -1)
    step = compiled_feedback() if policy.compiled else feedback
    blocks = list(field_blocks(policy, context))
    pieces = context.split(blocks[0].stop)  # slices would each cost a whole context in the backward pass
    prepared = (now for k, piece in zip(blocks, pieces) for now in zip(*field.prepare(piece, k, field.d)))

    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        p, a = step(policy.problem, field, t, x, s, *next(prepared))
        if seen is not None:
            seen.append(p.detach())
        return a

    return act


class Episode(NamedTuple):
    paths: Paths
    context: Tensor  # (N, B, C)
    reward: Tensor  # (B,), float64
    martingale: Tensor  # (B,), float64: Σ ΔM, which has mean zero whatever the field


@torch.no_grad()
def play(policy: Policy, noise: Noise) -> Episode:
    """Run a policy from the problem's own start."""
    problem, field = policy.problem, policy.field
    s = factors_of(problem, noise.dw)
    context = field.context(noise.dw, s[:-1])
    paths = rollout(problem, noise, s, actor(policy, context))
    reward = paths.rewards(problem).sum(0, dtype=torch.float64)
    martingale = torch.zeros_like(reward)
    for k in field_blocks(policy, context):
        p, psi = field.integrands(paths.x[k], context[k], k)
        martingale += ((p * paths.shocks[k]).sum(-1) + (psi * noise.dw[k]).sum(-1)).sum(0)
    return Episode(paths, context, reward, martingale)


@torch.no_grad()
def shortfall(problem: Problem, paths: Paths, p: Tensor) -> Tensor:
    """max_a H(a, p) − H(a_k, p) along the paths, for p (N, B, d): (N, B)."""
    t, x, s = paths.t, paths.x[:-1], paths.s[:-1]
    best = best_control(problem, t, x, p, s)
    return (hamiltonian(problem, t, x, best, p, s) - hamiltonian(problem, t, x, paths.a, p, s)).clamp(min=0)
