"""What each head and heuristic buys: the regret after a fixed time, with that one switched off."""

import time
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import cases
import coupled_cases
import hard_cases
import limit_cases
from generated import generated
from judging import reference_of, regret

import deepshjb as ds
from deepshjb import problems
from deepshjb.networks.field import Field
from deepshjb.solution.solution import policy_of

SECONDS = 12
PROBLEMS = {
    "tracking d=10": partial(problems.Tracking, dim=10),
    "turned d=10": coupled_cases.turned_tracking,
    "book": coupled_cases.book,
    "swing": problems.Swing,
    "Digital": cases.Digital,
    "Spread": limit_cases.Spread,
    "gas": problems.Gas,
    "Wavy d=6 turned": partial(hard_cases.Wavy, 6, turned=True),
    "Household": partial(hard_cases.Household, 0.0),
    "Wavy": hard_cases.Wavy,
    "Dams": limit_cases.Dams,
    "RoughVariance": hard_cases.RoughVariance,
    "generated 3": partial(generated, 3),
    "double_well": problems.DoubleWell,
    "storage, wear 0.01": partial(problems.Storage, 0.5, 0.01),
    "ball": problems.BallExample,
    "hedge": problems.Hedge,
}


def _without_head(*dropped):
    using = Field.using

    def fewer(field, *names):
        return [head for head in using(field, *names) if head not in map(field.head, dropped)]

    return patch.object(Field, "using", fewer)


@contextmanager
def _without_linear_head():
    """The dense head must then start at once."""
    with _without_head("linear"), _finding("checks.natural_axes", ((), True))():
        yield


@contextmanager
def _without_hidden_layers():
    with _without_head("hidden"), _setting("solver.fitting._MANY_INPUTS", 10**9)():
        yield


def _finding(target, value):
    return partial(patch, f"deepshjb.{target}", lambda *arguments, **options: value)


def _setting(target, value):
    return partial(patch, f"deepshjb.{target}", value)


# name: (what switches it off, problems on which it acts)
SWITCHES = {
    "linear head": (_without_linear_head, ["tracking d=10"]),
    "spline head": (partial(_without_head, "spline"), ["double_well", "Digital"]),
    "product heads": (partial(_without_head, "products", "quadratic"), ["tracking d=10"]),
    "hidden layers alone": (_setting("solver.fitting._MANY_INPUTS", 10**9), ["ball"]),
    "penalties by each time's size": (_finding("networks.least_squares._sizes", None), ["double_well"]),
    "fading labels": (_finding("simulation.adjoint.fade", {}), ["double_well"]),
    "helpful share of ΔM": (_finding("simulation.adjoint.helpful_share", 1), ["RoughVariance", "hedge"]),
    "proximal step at soft limits": (_finding("checks.has_walls", False), ["storage, wear 0.01"]),
    "no memory for a chain": (_finding("checks.is_chain", False), ["Household"]),
    "dense head": (partial(_without_head, "dense"), ["book"]),
    "hidden layers": (_without_hidden_layers, ["Wavy", "Wavy d=6 turned", "hedge", "generated 3"]),
    "natural axes": (_finding("checks.natural_axes", ((), True)), ["turned d=10"]),
    "stiffness in time": (
        _setting("networks.least_squares._PENALTIES", ((3e-5, 0.0), (0.1, 0.0), (2e-3, 0.0), (5.0, 0.0))),
        ["book", "gas", "hedge"],
    ),
    "weights for noisy labels": (
        _setting("simulation.labels.steadiness", lambda residual, inputs, weight, team: 1),
        ["Household", "RoughVariance"],
    ),
    "forecasts of skewed factors": (_finding("checks.skewed_factors", ()), ["RoughVariance"]),
    "no memory if Markov": (_finding("checks.is_markov", False), ["swing"]),
    "all heads at once on hills": (_finding("checks.has_hills", False), ["Wavy", "Wavy d=6 turned"]),
    "plateau at a kink": (_finding("checks.kinks", ()), ["Spread"]),
    "logarithm of a control": (_finding("checks.power_laws", ()), ["Household"]),
    "survey": (_finding("solver.loop.plan_survey", None), ["Dams", "Wavy"]),
}


def names():
    pairs = [(switch, problem) for switch, (_, used) in SWITCHES.items() for problem in used]
    return [f"nothing | {problem}" for problem in PROBLEMS] + [" | ".join(pair) for pair in pairs]


class _Limit(ds.Callback):
    def on_iteration(self, record, solution):
        return record.seconds > SECONDS


def run(switch, name, seed, device):
    problem, started = PROBLEMS[name](), time.perf_counter()
    with patch.dict({}) if switch == "nothing" else SWITCHES[switch][0]():
        solution = ds.solve(problem, ds.Settings(device=device, evaluation_paths=32), seed=seed, callbacks=[_Limit()])
        seconds, reference = time.perf_counter() - started, reference_of(problem)
        paths = 1024 if problem.state_dim > 2 or hasattr(reference, "tables") else 16384
        return regret(policy_of(solution), reference, paths) | {"seconds": seconds}
