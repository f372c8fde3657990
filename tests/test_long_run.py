"""The reward of a problem without an end is what its policy earns in the long run, however slow that is."""

import math

import figure_cases as cases
import forever_cases
import long_cases
import numpy as np
import pytest
import torch
from figure_cases import Switch, noise
from support import quick, variant

import deepshjb as ds
from deepshjb import drivers
from deepshjb.checks.duration import duration_of
from deepshjb.methods.base import Turn
from deepshjb.model import Model
from deepshjb.problems import SupplyChain
from deepshjb.solution.summary import summary_rows
from deepshjb.solver.start import begin

FEW = ds.Settings(evaluation_paths=512)


class Slow(ds.Problem):
    """The state forgets its start over `time` steps, and its long-run reward is 1."""

    def __init__(self, time):
        super().__init__(1.0, 1, 1, 0, 0, ds.Finite([0.0, 1.0]), forever=True)
        self.time = time

    def initial_state(self, z):
        return 2 + 0 * z

    def drift(self, t, x, a, s):
        return (1 - x) / self.time

    def running_reward(self, t, x, a, s):
        return (x - a)[..., 0]


def covers(estimate, truth, share):
    """Within four errors, which are themselves at most this share of it."""
    return abs(estimate.mean - truth) <= 4 * estimate.stderr <= 4 * share * abs(truth)


@pytest.mark.parametrize(
    "problem, truth, share",
    [
        (cases.week(), 50 / 7, 0.005),
        (cases.season(1000), 50, 0.005),
        (cases.regime(500), 5.5, 0.1),
        (cases.inflation(0.0012, 0.002), 1 / -math.expm1(-0.0008), 0.005),
        (Slow(300), 1, 0.005),
    ],
    ids=["week", "season", "regime", "inflation", "warm-up"],
)
def test_a_slow_world_gets_its_true_reward(problem, truth, share):
    solution = ds.solve(problem, FEW)
    assert solution.status == "converged" and covers(solution.reward, truth, share)
    assert covers(solution.evaluate(64, seed=1), truth, 2 * share)
    assert f"{solution.reward.steps:,}" in summary_rows(solution, {})["reward"]


def test_a_machine_is_not_worn_out_for_a_bonus():
    solution = ds.solve(long_cases.Wear(life=800), FEW)
    assert covers(solution.reward, 1, 1e-3) and abs(solution.gain.mean) < 1e-3
    assert solution.problem.earned(solution)[0] == pytest.approx(1, abs=1e-3)
    assert solution.at(0, [[300.0]]).value.isfinite().all()
    hard = solution.evaluate(64, policy=lambda t, x, s: 1 + 0 * x)
    assert hard.mean == pytest.approx(0, abs=1e-3) and hard.difference.mean == pytest.approx(-1, abs=2e-3)


@pytest.mark.parametrize(
    "problem",
    [long_cases.Hotelling(300.0, 0.997), long_cases.FineSteps(0.01, steps=8, start=0.0)],
    ids=["depletion", "fine steps"],
)
def test_the_policy_is_made_for_the_long_run(problem):
    found = long_cases.judge(ds.solve(problem, FEW), problem)
    assert found["errors_off"] < 4 and found["regret"] < 0.005


def test_a_stock_that_is_run_down_on_a_history_is_no_income():
    class Lake(ds.Problem):
        def __init__(self):
            data = ds.Scenarios.from_history(50 + np.random.default_rng(0).uniform(-1, 1, 1500), 1)
            super().__init__(1.0, 1, 1, 0, 0, ds.Box([0.0], [1.0]), scenarios=data, forever=True)

        def initial_state(self, z):
            return 0 * z + 300

        def transition(self, t, x, a, s, news):
            return (x + 0.2 - a).clamp(max=400)

        def constraints(self, t, x, a, s):
            return x - a

        def running_reward(self, t, x, a, s):
            return (a * s)[..., 0]

    solution = ds.solve(Lake(), quick(2))
    assert solution.reward.mean == pytest.approx(0.2 * 50, rel=0.025) and solution.reward.stderr < 0.3


@pytest.mark.parametrize("growth", [0.0021, 0.01])
def test_an_infinite_value_is_an_error(growth):
    with pytest.raises(ds.ProblemError, match="the value is infinite"):
        ds.solve(cases.inflation(growth, 0.002), quick(1))


def test_a_run_that_has_not_settled_says_so_and_its_error_covers_the_truth(monkeypatch):
    monkeypatch.setattr("deepshjb.checks.duration._FULL", 1024)
    monkeypatch.setattr("deepshjb.checks.duration._MOST", 1024)
    solution = ds.solve(Slow(20_000), FEW)
    assert solution.status == "stalled" and "has not settled after 1,024 steps" in solution.message
    assert solution.reward.mean > 1.9 and abs(solution.reward.mean - 1) < solution.reward.stderr


def test_factors_whose_cost_is_quadratic_get_no_paths_beyond_the_memory():
    def by_matrix(t, w):
        return drivers.loadings(0.5 ** torch.arange(len(t) - 1.0)) @ w.diff(dim=1)

    like = torch.zeros(1)
    assert 2000 < duration_of(Model(Switch(by_matrix), like), like).most < 12_000
    assert duration_of(Model(Switch(noise), like), like).most > 100_000


def test_a_table_of_prices_that_ends_is_named():
    with pytest.raises(ds.ProblemError, match=r"factors: .* any length"):
        ds.check(Switch(lambda t, w: torch.ones(8760)[t.long()] + w))


def test_the_controller_never_forgets_a_failure():
    failing = Switch(lambda t, w: 1 - 11 * drivers.markov_chain(t, w, [[1 - 1e-4, 1e-4], [0, 1]]), discount=0.95)
    solution, dw = ds.solve(failing, quick(2)), torch.zeros(1, 200, 1)
    controller, x, dw[0, 11] = solution.controller(), torch.zeros(1, 1), 4.5
    controls = [float(controller.step(x, dw[:, k])) for k in range(200)]
    assert controls == [1.0] * 11 + [0.0] * 189 and not solution.at(199, x, dw.cumsum(1)).control.any()


def test_the_actor_settles_where_a_constant_is_best():
    solution = ds.solve(ds.problems.Growth(), ds.Settings(method="actor", evaluation_paths=512))
    share, value = forever_cases.growth_errors(solution)
    assert solution.status == "converged" and share < 0.01 and value < 0.05


def test_an_exact_constant_is_converged_and_has_a_value():
    solution = ds.solve(cases.Invest(), FEW)
    assert solution.status == "converged" and solution.reward.mean == pytest.approx(0.98, rel=1e-4)
    assert float(solution.at(0, [[2 / 3]]).value) == pytest.approx(0.98, rel=0.01)
    assert "no bound" in solution.message


def test_a_counter_that_never_stops_is_not_called_settled():
    counting = variant(
        Slow, drift=lambda self, t, x, a, s: 1 + 0 * x, running_reward=lambda self, t, x, a, s: 1 - a[..., 0]
    )
    solution = ds.solve(counting(1), quick(1))
    assert "The state x" in solution.message and solution.reward.stderr >= 0.99


@pytest.mark.parametrize(("share", "grows"), [(0.05, False), (0.8, True), (50.0, False)])
def test_the_actors_window_grows_for_effects_that_last_but_not_for_those_that_explode(share, grows, monkeypatch):
    """Under an unstable policy they grow along the window, and training on a longer one diverges."""
    monkeypatch.setattr("deepshjb.methods.actor.endless.Chains.lingering", lambda *_: share)
    monkeypatch.setattr("deepshjb.methods.actor.endless._LEARNING", math.inf)
    actor = begin(long_cases.FineSteps(0.01, steps=8, start=0.0), ds.Settings(method="actor", fit_steps=4), 0).first
    with torch.no_grad():
        state = actor.first_state()
        for _ in range(3):
            state = actor.propose(state, Turn()).state
    assert (state.window > 0) == grows


def test_the_actor_keeps_its_pace_while_it_gains_fast():
    """With shorter steps from the start, it stays among unstable policies and ends 4% short."""
    actor = begin(SupplyChain(shortage=9, forever=True), ds.Settings(method="actor"), 0).first
    with torch.no_grad():
        state = actor.first_state()
        for _ in range(3):
            state = actor.propose(state, Turn()).state
        assert actor.score(state.policy).reward.mean > -1.03 * 10.734  # Clark and Scarf's optimum
