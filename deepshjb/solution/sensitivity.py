"""The slope of the best reward in a constructor's argument.

By the envelope theorem it is the slope for a fixed policy. That policy's reward lies below the best and touches it,
so its slopes to the right and to the left enclose the answer. If they differ, as where a limit moves, solve again.
"""

from collections.abc import Callable, Iterable
from numbers import Real

from ..errors import ProblemError, suggest
from ..model.noise import Noise
from ..problem import Problem, problem_arguments
from ..simulation.agents import policy_agent
from ..simulation.comparison import Entrant, Results, compare, own_noises, world_of
from ..simulation.evaluation import warn_of
from ..simulation.policy import Policy
from ..simulation.tally import Estimate

Build = Callable[[str, float], Problem]  # the problem with one argument changed

_STEP, _LONG_STEP = 0.005, 0.1  # of the argument, or of 1 if it is 0: for a fixed policy, and for new solves
_KINK = 0.04  # of the slope: the most that the two sides may differ


def builder(problem: Problem, names: Iterable[str]) -> tuple[Build, dict[str, float]]:
    """Also the values of the `names`, which must be numbers among the constructor's arguments."""
    given, kind = problem_arguments(problem), type(problem)
    for name in names:
        if name not in given:
            raise ProblemError(f"sensitivities: {kind.__name__} has no argument {name!r}. {suggest(name, given)}")
        if isinstance(given[name], bool) or not isinstance(given[name], Real):
            raise ProblemError(f"sensitivities: expected {name} to be a number, found {given[name]!r:.60}")
    return lambda name, value: kind(**given | {name: value}), {name: float(given[name]) for name in names}


def sensitivity(
    policy: Policy,
    name: str,
    value: float,
    build: Build,
    noises: Callable[[Policy], Iterable[Noise]],
    solve: Callable[[Problem], Policy],
) -> Estimate:
    def across(share: float, *, again: bool) -> tuple[Results, list[float]]:
        """The entrants lie below, at and above the value. One that the constructor refuses lies at it."""
        values, entrants, refusals = [], [], []
        for side in (-1, 0, 1):
            moved = value + side * share * (abs(value) or 1.0)
            try:
                world = world_of(policy, problem := build(name, moved) if side else None)
            except (ValueError, TypeError) as error:
                world, problem, moved = world_of(policy), None, value
                refusals.append(error)
            if refusals[1:]:
                raise ProblemError(f"sensitivities: {name} cannot be changed by a little: {refusals[0]}") from refusals[
                    0
                ]
            agent = policy_agent(solve(problem) if again and problem else policy)
            entrants.append(Entrant(world, agent, own_noises(policy, world, noises), stops_alike=not again))
            values.append(moved)
        return compare(policy, noises(policy), entrants), values

    found, (low, _, high) = across(_STEP, again=False)
    slope, kink = (found.estimate(0, *(v / (high - low) for v in w)) for w in ((-1, 0, 1), (2, -4, 2)))
    smooth = abs(kink.mean) <= _KINK * abs(slope.mean) + 3 * (kink.stderr + slope.stderr)
    if (smooth and not any(found.complaints) and low < value < high) or not (policy.model.limits or any(found.changed)):
        return slope
    found, (low, _, high) = across(_LONG_STEP, again=True)
    warn_of(next(filter(None, found.complaints), None))
    return found.estimate(0, -1 / (high - low), 0, 1 / (high - low))
