import math

import cases
import pytest
import torch
from support import errors, points, quick, variant

import deepshjb as ds
from deepshjb.methods.networks import method
from deepshjb.problems import Storage, Tracking

SMALL = ds.Network(width=1, depth=1, time_knots=1, state_knots=2)


def test_running_out_of_iterations_is_said():
    with pytest.warns(RuntimeWarning, match="Raise max_iterations"):
        solution = ds.solve(Tracking(steps=5), quick(2))
    assert solution.status == "max_iterations" and len(solution.history) == 2


@pytest.mark.parametrize(
    "problem, settings",
    [
        (cases.Delayed(steps=10), {"memory": ds.Memory(kind="none")}),
        (variant(cases.Delayed, concave=False)(steps=10), {"memory": ds.Memory(kind="none")}),
        (Storage(0.5, steps=12), {"network": SMALL, "fit_steps": 0, "memory": ds.Memory(kind="none")}),
        (cases.Digital(steps=10), {"network": SMALL, "fit_steps": 0}),
    ],
)
def test_a_network_too_small_is_not_converged(problem, settings):
    solution = ds.solve(
        problem, ds.Settings(method="networks", paths=2048, evaluation_paths=512, **{"fit_steps": 16, **settings})
    )
    assert errors(solution)["regret"] > 0.1
    assert solution.status == "stalled" and "Raise" in solution.message


def test_a_prize_that_no_derivative_sees_is_not_passed_over():
    class Hidden(cases.Digital):
        def initial_state(self, z):
            return 0 * z - 0.3

        def terminal_reward(self, x, s):
            return ((x > 0.19) & (x < 0.41)).sum(-1).to(x.dtype)

    solution = ds.solve(Hidden(steps=16, noise=0.0), ds.Settings(paths=128, fit_steps=4))
    assert solution.reward.mean > 0.75 and solution.status == "converged"
    blind = ds.solve(Hidden(steps=16, noise=0.0), ds.Settings(method="networks", paths=128, fit_steps=4))
    assert blind.reward.mean > 0.75 or (blind.status == "stalled" and "local optimum" in blind.message)


def test_a_non_finite_fit_never_replaces_a_good_iterate(monkeypatch):
    problem, evaluate = Tracking(steps=6), method.evaluate
    good = ds.solve(problem, quick(3, fit_steps=0))

    def poisoned(run, state, *rest):
        evaluation = evaluate(run, state, *rest)
        if state.iterations >= 3:
            evaluation.field.heads["linear"].weight.fill_(math.nan)
        return evaluation

    monkeypatch.setattr(method, "evaluate", poisoned)
    solution = ds.solve(problem, ds.Settings(method="networks", evaluation_paths=512, fit_steps=0))
    assert solution.status == "diverged" and not solution.history[-1].accepted
    assert torch.equal(solution.at(0.5, *points(problem)).control, good.at(0.5, *points(problem)).control)


def test_an_undamped_stiff_run_returns_nothing_worse_than_its_start():
    solution = ds.solve(Storage(0.5, 0.01, steps=12), quick(4, damping=False, fit_steps=8))
    assert min(record.reward for record in solution.history) < -0.1
    assert solution.status == "max_iterations" and solution.reward.mean >= -3 * solution.reward.stderr
