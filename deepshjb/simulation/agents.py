"""Whatever takes decisions in a model that need not be its own: a policy, or a user's rule."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from ..model import Model, News
from ..model.at_risk import AtRisk
from ..model.noise import Noise
from ..model.rollout import Paths, Rule, rollout
from .policy import Policy

Decide = Callable[[int, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]  # (k, t, x, s) -> a (B, l), stop (B,)
Agent = Callable[[Model, Noise, Tensor], Decide]  # for the paths of a model without risk, with factors (N+1, B, k)


def policy_agent(policy: Policy) -> Agent:
    """It sees the other model's states and factors, and the same W."""
    own = policy.model.problem

    def begin(world: Model, noise: Noise, factors: Tensor) -> Decide:
        like = policy.like  # it may have another dtype or device
        context = policy.context(noise.dw.to(like), factors[:-1].to(like), noise.past.to(like))
        act = policy.actor(context)
        surplus = noise.z.new_full((len(noise.z), 1), -own.threshold) if isinstance(own, AtRisk) else noise.z[:, :0]

        def decide(k: int, t: Tensor, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
            now = t.to(like)
            seen = torch.cat([x, surplus], 1).to(like)
            there = s.to(like)
            a, stop = act(k, now, seen, there).to(x).tensor_split([world.controls.dim], 1)
            if isinstance(own, AtRisk) and own.risk.of == "total":
                surplus[:, 0] += world.reward(
                    t, x, world.admit(t, x, a, s), s, News(factors[k + 1], noise.dw[k], noise.dw_private[k])
                )
            return a, stop.any(1)

        return decide

    return begin


def rule_agent(rule: Callable[[Tensor, Tensor, Tensor], Any]) -> Agent:
    return lambda world, noise, factors: rule_decision(rule, world)


def rule_decision(rule: Callable[[Tensor, Tensor, Tensor], Any], world: Model) -> Decide:
    """rule(t, x, s) gives a. Where the problem can stop, it gives (a, stop), or only `stop` if there is no control."""

    def decide(k: int, t: Tensor, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        t = torch.full_like(t, k % world.period * world.dt) if world.forever else t  # as the coefficients get it
        found, width = rule(t.clone(), x.clone(), s.clone()), world.controls.dim
        if not width:
            a, stop = x[:, :0], found
        else:
            a, stop = found if world.can_stop and isinstance(found, tuple) else (found, False)
        return _shaped(a, x, width, "a"), _shaped(stop, x, 1, "stop")[:, 0] != 0

    return decide


def _shaped(value: Any, x: Tensor, width: int, name: str) -> Tensor:
    """(B, width)"""
    try:
        found = torch.as_tensor(value).to(x)
    except (TypeError, ValueError, RuntimeError):
        raise ProblemError(f"policy: expected the rule to give {name} as numbers, found {value!r:.60}") from None
    found = found[:, None] if width == 1 and found.shape == x.shape[:1] else found
    if found.shape not in ((), (width,), (1, width), (len(x), width)):
        raise ProblemError(
            f"policy: expected {name} of shape ({len(x)}, {width}) from the rule, found {tuple(found.shape)}"
        )
    if not found.isfinite().all():
        raise ProblemError(f"policy: expected a finite {name} from the rule, found nan or inf")
    return found.expand(len(x), width)


def admitted(world: Model, decide: Decide, wanted: list[Tensor], states: int | None = None) -> Rule:
    """Each control is added to `wanted`, and made admissible. The agent sees only the first so many `states`."""

    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        a, stop = decide(k, t, x[:, :states], s)
        wanted.append(a)
        stops = [(stop & (world.stopping_reward(t, x, s) > -torch.inf))[:, None].to(x)] if world.can_stop else []
        return torch.cat([world.admit(t, x, a, s), *stops], 1)

    return Rule.of(act)


def act_in(world: Model, agent: Agent, noise: Noise) -> tuple[Paths, Tensor]:
    """The paths, and the steps (N, B) at which the agent's control was not admissible."""
    factors, wanted = world.factors(noise), list[Tensor]()
    rule = admitted(world, agent(world, noise, factors), wanted)
    paths = rollout(world, noise._replace(z=noise.z[:, : world.state_dim].contiguous()), factors, rule)
    changed = (torch.stack(wanted) - paths.a).abs() > 1e-4 * paths.a.abs().flatten(0, 1).amax(0)
    return paths, changed.any(-1) & paths.running
