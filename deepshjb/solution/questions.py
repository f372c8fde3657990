"""A policy on other data, against another policy, or in another model."""

import math
import warnings
from dataclasses import asdict, replace
from typing import Any, NoReturn

import torch

from ..errors import ProblemError
from ..frames import is_frame
from ..model import News
from ..model.at_risk import users_problem
from ..model.noise import Stream
from ..model.sources import Recorded
from ..problem import Problem, scenarios_of
from ..scenarios import Scenarios
from ..simulation.agents import Agent, policy_agent, rule_agent
from ..simulation.comparison import Comparison, Entrant, Results, compare, own_noises, require_alike, world_of
from ..simulation.evaluation import Noises, warn_of
from ..simulation.long_run import over_the_horizon, with_error_of_data
from ..simulation.policy import Policy, follow
from ..simulation.settling import Settling
from .query import columns_for, own_columns

_MOST_STEPS = 10**7  # that a user may ask for


def history_for(policy: Policy, series: Any) -> Scenarios:
    """A series (rows, k), a DataFrame or a history, as the policy's own windows, one after the other."""
    model, own = policy.model, scenarios_of(policy.model.problem)
    given = series if isinstance(series, Scenarios) else None
    rows = given.rows if given else own_columns(policy, series) if is_frame(series) else series
    made = Scenarios.from_history(rows, 1, 0, model.period)
    made = made._label(given.names, given.times) if given else made
    made.past, made.known = model.source.past, own.known if own else None
    return matched(policy, made._lasting(model.period)) if len(made.rows) > made.past else _too_short(policy, made)


def _too_short(policy: Policy, history: Scenarios) -> NoReturn:
    model = policy.model
    steps = model.horizon.shortest_run
    raise ProblemError(
        f"expected at least {model.source.past + steps + 1} rows, found {len(history.rows)}: the policy reads "
        f"{model.source.past} before it starts, and {'a step ends' if steps == 1 else f'its {steps} steps end'} on "
        "one more. Put the rows that came before in front."
    )


def matched(policy: Policy, history: Scenarios) -> Scenarios:
    """With the policy's columns, and without the rows before the first start of its cycle."""
    calendar = policy.model.calendar
    calendar.require_step(history.times)
    history = history._with_columns(columns_for(policy, history.names))
    if (position := calendar.position(history.times, history.past)) is not None:
        history = history._from_row(-position % calendar.cycle)
        history.stride = math.lcm(history.stride, calendar.cycle)
    if len(history.rows) <= history.past + policy.model.horizon.shortest_run:
        _too_short(policy, history)
    return history


@torch.no_grad()
def on_data(policy: Policy, scenarios: Any) -> Policy:
    """With these in place of its held-out scenarios, or of its model's factors. A DataFrame is cut into windows."""
    model, own = policy.model, scenarios_of(policy.model.problem)
    scenarios = history_for(policy, scenarios) if is_frame(scenarios) else scenarios
    if not isinstance(scenarios, Scenarios):
        raise ProblemError(f"scenarios must be a deepshjb.Scenarios or a DataFrame, found a {type(scenarios).__name__}")
    scenarios = (
        matched(policy, scenarios) if scenarios.is_history and scenarios.past == model.source.past else scenarios
    )
    if (scenarios.steps, scenarios.past, scenarios.factors) != (model.period, model.source.past, policy.factors):
        wanted = scenarios_of(users_problem(model.problem)) or f"the model: {model.period}, 0 and {policy.factors}"
        raise ProblemError(f"scenarios: expected the steps, past and factors of {wanted}, found {scenarios}")
    if (model.forever or model.source.ahead) and not scenarios.is_history:
        raise ProblemError("scenarios: this policy needs one long series. Use Scenarios.from_history.")
    scenarios = scenarios._lasting(model.steps)  # a copy
    scenarios.known = own.known if own else None  # what the policy was trained to see
    needs_w = not own and (policy.reads_w or _step_reads_w(policy))
    return replace(policy, model=model.on(scenarios, policy.like, policy.inverse if needs_w else None))


def on_plain_paths(policy: Policy, steps: int | None, scenarios: Any = None) -> Policy:
    """On the given scenarios, if any. Without an end, on so many steps, whose rewards stand for no later ones."""
    model = policy.model
    steps = model.horizon.steps_to_play(steps, model.steps, _MOST_STEPS)
    if scenarios is None and steps > model.steps and (rest := held_out_rows(policy)):
        scenarios = rest._lasting(model.period)
    policy = replace(policy, model=model.lasting(steps, tail=False))
    return policy if scenarios is None else on_data(policy, scenarios)


def held_out_rows(policy: Policy) -> Scenarios | None:
    """The last part of a history, which no choice has seen."""
    source = policy.model.source
    if not (isinstance(source, Recorded) and source.scenarios.is_history):
        return None
    return source.scenarios._from_row(int(source.parts["test"][0]) * source.scenarios.stride)


def _step_reads_w(policy: Policy) -> bool:
    model = policy.model
    paths = follow(policy, model.draw(16, Stream(policy.like, "reads")))[0]
    steps = (model.step(*paths.points, News(paths.s[1:], dw, paths.dw_private)) for dw in (paths.dw, 0 * paths.dw))
    return not torch.equal(*steps)


def agent_for(policy: Policy, other: Any) -> Agent:
    """Of another policy or a rule, which is to play in the place of this one."""
    if isinstance(other, Policy):
        require_alike(policy, other.model, "policy")
        if (other.like.dtype, other.like.device) != (policy.like.dtype, policy.like.device):
            raise ProblemError(f"policy: expected a solution in {policy.like.dtype} on {policy.like.device}")
        return policy_agent(other)
    if not callable(other):
        raise ProblemError(f"policy must be a function rule(t, x, s) or a Solution, found a {type(other).__name__}")
    return rule_agent(other)


def comparison(
    policy: Policy, noises: Noises, paths: int, step_work: float, other: Any, problem: Problem | None, *, on_data: bool
) -> Comparison:
    """`other` is a policy, a rule or None. `on_data` says that both models run on the scenarios that were given."""
    agent = policy_agent(policy) if other is None else agent_for(policy, other)
    if isinstance(other, Policy) and on_data and other.reads_w and not policy.reads_w:
        raise ProblemError("policy: it reads W, and this solution does not. Call its own evaluate instead.")

    def measure(own: Policy, count: int) -> tuple[Results, Settling]:
        world = world_of(own, problem)
        world = world.with_source(own.model.source) if on_data else world
        found = compare(
            own, noises(own, count), [Entrant(world, agent, own_noises(own, world, lambda v: noises(v, count)))]
        )
        return found, max(found.settlings, key=lambda v: v.wants_more)

    (found, _, steps, _), windows = over_the_horizon(
        policy, measure, paths, step_work, others=[world_of(policy, problem)]
    )
    ours, theirs = found.settlings
    reward = with_error_of_data(theirs.allowed_for(found.estimate(0, 1)), windows and windows.estimate(0, 1))
    difference = ours.allowed_for(theirs.allowed_for(found.estimate(-1, 1)))
    difference = with_error_of_data(difference, windows and windows.estimate(-1, 1))
    warn_of(found.complaints[0])
    if found.changed[0]:
        message = f"deepshjb: {found.changed[0]:.2%} of the controls were not admissible, and the nearest was taken"
        warnings.warn(message, stacklevel=3)
    return Comparison(**asdict(replace(reward, steps=steps)), difference=replace(difference, steps=steps))
