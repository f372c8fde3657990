"""A solution in the user's own terms: what it costs or earns, what it saves, and how that splits by metric."""

from dataclasses import replace
from typing import Any, NamedTuple

from ...problem import risk_of, unit_of
from ...scenarios import Scenarios
from ...simulation.comparison import Comparison
from ...simulation.tally import Estimate
from ..backtest import Backtest
from ..questions import held_out_rows
from ..solution import Solution, policy_of

_DAY = 86_400.0
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
_SECONDS |= {"month": 365 / 12 * _DAY, "quarter": 365 / 4 * _DAY, "year": 365 * _DAY}
_SECONDS |= {"s": 1.0, "min": 60.0, "h": 3600.0, "d": _DAY}


class Headline(NamedTuple):
    period: str  # that the figures are for, such as "a year"
    basis: str  # how they were measured
    reward: Estimate | None
    saving: Estimate | None  # over the rule, or without one, over the best constant control
    metrics: dict[str, Estimate]
    rule_metrics: dict[str, Estimate]
    backtest: Backtest | None  # the rule's, if there is one


def _times(estimate: Estimate, factor: float) -> Estimate:
    return replace(estimate, mean=estimate.mean * factor, stderr=estimate.stderr * abs(factor))


def _steps_a_year(solution: Solution) -> float | None:
    model = policy_of(solution).model
    unit = unit_of(solution.problem, "time").casefold()
    seconds = _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s")))
    step = seconds * model.dt if seconds else model.calendar.step if model.calendar.origin else None
    return _SECONDS["year"] / step if step else None


def headline(solution: Solution, data: Any, rule: Any) -> Headline:
    """On a history, from a back-test on the `data` or on the held-out rows. Otherwise from simulated paths."""
    policy, unit = policy_of(solution), unit_of(solution.problem, "time")
    model = policy.model
    yearly = _steps_a_year(solution)
    ensemble = isinstance(data, Scenarios) and not data.is_history
    run = None if ensemble or (data is None and not held_out_rows(policy)) else solution.backtest(data, policy=rule)
    if run and model.discount == 1 and not solution.tail:
        return _from_backtest(run, yearly, "the given data" if data is not None else "rows that training never saw")
    scenarios = data if ensemble or data is None else run and run._history
    other = None if rule is None else solution.evaluate(policy=rule, scenarios=scenarios)
    reward = solution.reward if data is None else solution.evaluate(scenarios=scenarios)
    saving = _times(other.difference, -1) if isinstance(other, Comparison) else solution.gain if data is None else None
    if not model.forever:
        period, factor = f"over the horizon of {model.steps * model.dt:g} {unit}".strip(), 1.0
    elif model.discount < 1:
        period, factor = "over all time", 1.0
    else:
        period, factor = ("a year", yearly * model.dt) if yearly else (f"per {unit or 'unit of time'}", 1.0)
    measure = f"{risk_of(solution.problem)} of" if solution.tail else "the mean over"
    paths = "the given scenarios" if data is not None else model.source.test_paths
    ours = solution.metrics(scenarios=scenarios)
    theirs = solution.metrics(scenarios=scenarios, policy=rule) if other else {}
    return Headline(
        period + ", discounted" * (model.discount < 1),
        f"The figures are {measure} {paths}.",
        reward and _times(reward, factor),
        saving and _times(saving, factor),
        {name: _times(one, factor) for name, one in ours.items()},
        {name: _times(one, factor) for name, one in theirs.items()},
        run,
    )


def _from_backtest(run: Backtest, yearly: float | None, rows: str) -> Headline:
    ours, steps = run._ours or run, run.a.shape[0] * run.a.shape[1]
    factor, days = (yearly / steps, 365 * steps / yearly) if yearly else (1.0, 0.0)
    basis = f"The figures come from a back-test on {rows}"
    basis += f": {days:,.0f} days, scaled to a year." if yearly else "."
    basis += " Other seasons may differ by more than the errors show." * (0 < days < 350)
    saving = ours.rewards - (run.rewards if run._ours else ours.constant)
    return Headline(
        "a year" if yearly else f"in {steps:,} steps",
        basis,
        _times(run._summed(ours.rewards), factor),
        _times(run._summed(saving), factor),
        {name: _times(run._summed(one), factor) for name, one in ours.metrics.items()},
        {name: _times(run._summed(one), factor) for name, one in run.metrics.items() if run._ours},
        run,
    )
