"""What each head and heuristic buys: the regret after a fixed time, with that one switched off."""

import math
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
from deepshjb.methods.networks.field import updates
from deepshjb.methods.networks.field.field import Field
from deepshjb.problems._accuracy import accuracy
from deepshjb.solution.solution import policy_of

SECONDS = 12
TO_THE_END = ("ball", "Household 0.5")  # what is at stake there shows only once a run has settled
PROBLEMS = {
    "tracking d=10": partial(problems.Tracking, dim=10),
    "turned d=10": coupled_cases.turned_tracking,
    "book": coupled_cases.book,
    "chain": coupled_cases.chain,
    "swing": problems.Swing,
    "Digital": cases.Digital,
    "Spread": limit_cases.Spread,
    "gas": problems.Gas,
    "Wavy d=6 turned": partial(hard_cases.Wavy, 6, turned=True),
    "Household": partial(hard_cases.Household, 0.0),
    "Household 0.5": partial(hard_cases.Household, 0.5),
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


def _without_trends():
    trends = updates._trends

    def none(*arguments):
        update, jury = trends(*arguments)
        return 0 * update, jury

    return patch.object(updates, "_trends", none)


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
    "penalties by each time's size": (_setting("networks.updates._MARGIN", 1e30), ["double_well"]),
    "fading labels": (_finding("simulation.adjoint.fade", {}), ["double_well"]),
    "helpful share of ΔM": (_finding("simulation.adjoint.helpful_share", 1), ["RoughVariance"]),
    "proximal step at soft limits": (_finding("checks.has_walls", False), ["storage, wear 0.01"]),
    "no memory for a chain": (_finding("checks.is_chain", False), ["Household"]),
    "dense head": (partial(_without_head, "dense"), ["book"]),
    "hidden layers": (_without_hidden_layers, ["Wavy d=6 turned", "hedge", "generated 3"]),
    "natural axes": (_finding("checks.natural_axes", ((), True)), ["turned d=10"]),
    "weights for noisy labels": (
        _setting("simulation.labels.steadiness", lambda residual, inputs, weight, team: 1),
        ["Household 0.5"],
    ),
    "forecasts of skewed factors": (_finding("checks.skewed_factors", ()), ["RoughVariance"]),
    "no memory if Markov": (_finding("checks.is_markov", False), ["swing", "Wavy d=6 turned"]),
    "all heads at once on hills": (_finding("checks.has_hills", False), ["double_well", "Wavy d=6 turned"]),
    "plateau at a kink": (_finding("checks.kinks", ()), ["Spread"]),
    "logarithm of a control": (_finding("checks.power_laws", ()), ["Household"]),
    "trends first": (_without_trends, ["hedge", "swing"]),
    "audit": (_finding("solver.evaluation.audit", math.inf), ["book", "chain"]),
    "retreat": (_setting("solver.retreat._TRIES", 0), ["storage, wear 0.01", "gas"]),
    "zeal": (_setting("solver.evaluation._ZEALOUS", 1.0), ["Wavy d=6 turned", "ball"]),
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
        settings, callbacks = ds.Settings(device=device, evaluation_paths=32), [_Limit()] * (name not in TO_THE_END)
        solution = ds.solve(problem, settings, seed=seed, callbacks=callbacks)
        seconds, reference = time.perf_counter() - started, reference_of(problem)
        if name == "ball":
            return accuracy(policy_of(solution), settings, reference, 2048) | {"seconds": seconds}
        paths = 1024 if problem.state_dim > 2 or hasattr(reference, "tables") or problem.steps > 200 else 16384
        return regret(policy_of(solution), reference, paths) | {"seconds": seconds}
