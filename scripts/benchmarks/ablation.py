"""What each part of the networks buys, on problems that go to them: the gain after a fixed time, without that part."""

import time
from functools import partial
from unittest.mock import patch

import hard_cases
import limit_cases
import torch

import deepshjb as ds
from deepshjb import problems
from deepshjb.bsde.field import updates
from deepshjb.model.noise import Stream
from deepshjb.model.rollout import hold
from deepshjb.simulation.policy import play
from deepshjb.simulation.tally import Tally
from deepshjb.solution.solution import policy_of

SECONDS = 8


class Copies(ds.Problem):
    """Independent copies of a problem with one state, one control and one factor."""

    def __init__(self, one, count):
        box = ds.Box(one.controls.low.repeat(count), one.controls.high.repeat(count))
        super().__init__(one.horizon, one.steps, count, count, 0, box)
        self.one = one

    def initial_state(self, z):
        return self.one.initial_state(z)

    def factors(self, t, w):
        return self.one.factors(t, w)

    def drift(self, t, x, a, s):
        return self.one.drift(t, x, a, s)

    def running_reward(self, t, x, a, s):
        return self.one.running_reward(t, x, a, s)


PROBLEMS = {
    "Wavy d=6 turned": partial(hard_cases.Wavy, 6, turned=True),
    "6 Spreads": lambda: Copies(limit_cases.Spread(), 6),
    "6 Households": lambda: Copies(hard_cases.Household(0.5), 6),
    "RoughVariance": hard_cases.RoughVariance,
    "double_well": problems.DoubleWell,
}


def _without_trends():
    trends = updates._trends

    def none(*arguments):
        update, validation = trends(*arguments)
        return 0 * update, validation

    return patch.object(updates, "_trends", none)


def _finding(target, value):
    return partial(patch, f"deepshjb.{target}", lambda *arguments, **options: value)


def _setting(target, value):
    return partial(patch, f"deepshjb.{target}", value)


# name: (what switches it off, problems on which it acts)
SWITCHES = {
    "dead zone at a kink": (_finding("checks.kinks", ()), ["6 Spreads"]),
    "logarithm of a control": (_finding("checks.power_laws", ()), ["6 Households"]),
    "weights for noisy labels": (
        _setting("bsde.labels.pool.steadiness", lambda residual, inputs, weight, team: 1),
        ["6 Households", "RoughVariance"],
    ),
    "helpful share of ΔM": (_finding("bsde.labels.adjoint.helpful_share", 1), ["RoughVariance"]),
    "forecasts of skewed factors": (_finding("checks.skewed_factors", ()), ["RoughVariance"]),
    "all heads at once on hills": (_finding("checks.has_hills", False), ["Wavy d=6 turned"]),
    "trends first": (_without_trends, ["6 Spreads"]),
    "penalties by each time's size": (_setting("bsde.field.updates._MARGIN", 1e30), ["double_well"]),
    "fading labels": (_finding("bsde.labels.adjoint.fade", {}), ["double_well"]),
}


def names():
    pairs = [(switch, problem) for switch, (_, used) in SWITCHES.items() for problem in used]
    return [f"nothing | {problem}" for problem in PROBLEMS] + [" | ".join(pair) for pair in pairs]


class _Limit(ds.Callback):
    def on_iteration(self, record, solution):
        return record.seconds > SECONDS


def run(switch, name, seed, device):
    """The gain over the control nearest to 0, or for the households over spending a third, on paths that all share."""
    problem, started = PROBLEMS[name](), time.perf_counter()
    problem.concave = False  # no certificate is needed
    with patch.dict({}) if switch == "nothing" else SWITCHES[switch][0]():
        settings = ds.Settings(method="networks", device=device, evaluation_paths=32)
        policy = policy_of(ds.solve(problem, settings, seed=seed, callbacks=[_Limit()]))
        seconds, model = time.perf_counter() - started, policy.model
        noise = model.draw(16384 if name == "RoughVariance" else 1024, Stream(policy.like, "ablation"))
        rule = torch.full_like(model.controls.low, 1 / 3 if "Households" in name else 0)
        gain = Tally().add(play(policy, noise).reward - hold(model, rule, noise).total(model)).estimate()
    return {"gain": gain.mean, "seconds": seconds}
