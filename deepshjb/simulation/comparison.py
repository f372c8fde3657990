"""Rewards of several agents, each in its model, on common random numbers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ProblemError
from ..model import Model
from ..model.at_risk import plain_problem, users_problem
from ..model.limits import Rows
from ..model.noise import Noise, Stream
from ..model.sources import Recorded
from ..problem import Problem, placed, risk_of, scenarios_of
from ..risk import best_threshold
from .agents import Agent, act_in
from .evaluation import complaint_of
from .policy import Policy, play
from .settling import Settling, settling, settling_of
from .tally import Estimate, Tally
from .variates import variate


@dataclass(frozen=True, kw_only=True)
class Comparison(Estimate):
    """The reward of another policy, or in another model. `difference` is that less the solution's own, path by path."""

    difference: Estimate

    def __str__(self) -> str:
        return f"{super().__str__()}, which differs from the solution's by {self.difference}"


class Entrant(NamedTuple):
    world: Model  # without the state of a risk measure
    agent: Agent
    noises: Iterable[Noise] | None = None  # if it has scenarios of its own
    stops_alike: bool = False  # each path stops when the policy's own does


class Results(NamedTuple):
    """Of the policy itself, and then of each entrant."""

    rewards: Tensor  # (1 + n, B): their mean is the objective
    chunks: list[Noise]  # see `Noise.labels`
    variates: Tensor  # (1 + n, B)
    complaints: list[str | None]  # for each entrant
    changed: list[float]  # the share of its controls that were not admissible
    settlings: list[Settling]  # (1 + n,)

    def estimate(self, *weights: float) -> Estimate:
        """Of a weighted sum of the rewards."""
        tally, sizes = Tally(), [len(chunk.z) for chunk in self.chunks]
        values, variates = (v.new_tensor(weights) @ v[: len(weights)] for v in (self.rewards, self.variates))
        for chunk in zip(values.split(sizes), variates.split(sizes), self.chunks):
            tally.add(*chunk)
        return tally.estimate()


def require_alike(policy: Policy, other: Model, name: str, like: Tensor | None = None) -> None:
    """`like` has the dtype and device of the `other` model, if they are not the policy's."""

    def sizes(model: Model, like: Tensor) -> dict[str, object]:
        problem = users_problem(model.problem)
        found = {key: getattr(problem, key) for key in ("horizon", "steps", "state_dim", "common_dim", "private_dim")}
        factors = model.factors(model.draw(2, Stream(like), "test")).shape[-1]
        return found | {
            "controls": model.controls.dim,
            "factors": factors,
            "stopping": model.can_stop,
            "past": model.source.past,
            "rows known ahead": model.source.ahead,
            "forever": model.forever,
        }

    for (key, expected), found in zip(
        sizes(policy.model, policy.like).items(), sizes(other, policy.like if like is None else like).values()
    ):
        if found != expected:
            raise ProblemError(f"{name}: expected {key} = {expected}, as in the solution's problem, found {found}")


def world_of(policy: Policy, problem: Problem | None = None) -> Model:
    """The policy's own model without the state of a risk measure, or that of another problem of the same sizes."""
    own = policy.model
    if problem is None:
        world = Model(plain_problem(own.problem), policy.like, own.limits.rows if own.limits else Rows(), own.source)
        world.limits = own.limits and world.limits
        return world
    world = Model(placed(problem, policy.like), policy.like)
    world = world.lasting(own.steps) if world.horizon == own.horizon else world
    if (scenarios_of(problem) is None) != (scenarios_of(own.problem) is None):
        raise ProblemError("problem: only one of the two has scenarios")
    require_alike(policy, world, "problem")
    return world


def own_noises(policy: Policy, world: Model, noises: Callable[[Policy], Iterable[Noise]]) -> Iterable[Noise] | None:
    """Another model's scenarios pair with the policy's one by one, if it has any."""
    ours, theirs = policy.model.source, world.source
    if not isinstance(theirs, Recorded) or theirs is ours:
        return None
    if not (isinstance(ours, Recorded) and torch.equal(ours.parts["test"], theirs.parts["test"])):
        raise ProblemError("problem: its scenarios are not as many as the solution's. Pass them as scenarios= too.")
    return noises(replace(policy, model=policy.model.with_source(theirs)))


@torch.no_grad()
def compare(policy: Policy, noises: Iterable[Noise], entrants: Sequence[Entrant]) -> Results:
    own, chunks, rows = policy.model, list[Noise](), list[Tensor]()
    complaints = list[str | None]([None] * len(entrants))
    changed = [0.0] * len(entrants)
    others = [iter(entrant.noises) if entrant.noises else None for entrant in entrants]
    settlings = list[Settling]()
    for noise in noises:
        ours = play(policy, noise)
        settlings += [] if rows else [settling_of(policy, ours, noise)]
        totals, finals = [ours.reward], [ours.reward]
        for i, (entrant, other) in enumerate(zip(entrants, others)):
            paths, moved = act_in(entrant.world, entrant.agent, next(other) if other else noise)
            paths = paths._replace(stopped=ours.paths.stopped) if entrant.stops_alike else paths
            rewards = paths.rewards(entrant.world)
            settlings += [] if rows else [settling(entrant.world, paths, noise)]
            totals.append(rewards.sum(0, dtype=torch.float64))
            finals.append(rewards[-1].double())
            complaints[i] = complaints[i] or complaint_of(entrant.world, paths, noise)
            changed[i] += float(moved.sum()) / own.steps
        # The policy's own martingale has mean zero whatever the others do.
        variates = [variate(total, ours.martingale, noise, own.dt) for total in totals]
        rows.append(torch.stack([torch.stack(v) for v in (totals, finals, variates)]))
        chunks.append(noise.labels())
    total, final, explained = torch.cat(rows, -1)
    for i, entrant in enumerate(entrants, 1):
        if risk := risk_of(entrant.world.problem):
            measured = total[i] if risk.of == "total" else final[i]
            c = best_threshold(risk, measured, torch.cat([chunk.weight() for chunk in chunks]))
            total[i], explained[i] = total[i] - measured + c + risk.utility(measured - c), explained[0]
    return Results(total, chunks, explained, complaints, [count / total.shape[1] for count in changed], settlings)
