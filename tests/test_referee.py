"""No false figure, on problems that invite one."""

import itertools
import math
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
import trap_cases
from support import errors, quick

import deepshjb as ds
from deepshjb import problems
from deepshjb.clock import OutOfTime
from deepshjb.errors import RunError
from deepshjb.methods.table.method import Table
from deepshjb.model.rollout import rollout
from deepshjb.solver.contest import Contest, Entry
from deepshjb.solver.start import begin
from deepshjb.solver.stopping import Rules


def truthful(problem, settings=None, seed=0):
    solution = ds.solve(problem, settings or ds.Settings(evaluation_paths=1024), seed=seed)
    found = trap_cases.judge(solution, problem, 1024)
    assert not found["false_bound"] and found["errors_off"] < 4
    assert solution.status != "converged" or found["regret"] < 0.02
    return solution, found["regret"]


@pytest.mark.parametrize("most, money", [(1e3, 1.0), (1e12, 1e-9), (1e9, 1e9)])
@pytest.mark.parametrize("method", ["auto", "cuts"])
def test_neither_the_bounds_nor_the_money_change_the_answer(most, money, method):
    solution, regret = truthful(trap_cases.Orders(1, most, money, steps=4), ds.Settings(method=method))
    assert solution.status == "converged" and regret < 0.005


def test_an_outage_that_lasts_gets_no_false_figure_from_the_cuts():
    truthful(trap_cases.Reserve(2e-3, 100.0, lasting=True), quick(2, method="cuts"))


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_outage_is_covered(seed):
    solution, regret = truthful(problem := trap_cases.Reserve(), ds.Settings(), seed)
    assert regret < 0.02 and solution.reward.mean == pytest.approx(
        problem.optimum, abs=4 * solution.reward.stderr + 0.02
    )


def test_the_cuts_see_a_tiny_price():
    assert ds.solve(trap_cases.TinyPrice(), ds.Settings(method="cuts")).reward.mean == pytest.approx(3e-6, rel=1e-4)


def test_a_false_declaration_gives_no_bound():
    with pytest.raises(ds.ProblemError, match="concave"):
        ds.solve(trap_cases.Prize())


def test_the_cuts_know_a_law_that_is_split_over_several_noises():
    solution, regret = truthful(trap_cases.Orders(2, 20.0, steps=3), ds.Settings(method="cuts"))
    assert regret < 1e-3 and solution.certificate.is_bound and solution.certificate.gap < 0.01 * solution.gain.mean


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_generated_problems_get_no_false_figure_from_a_short_run(seed):
    truthful(trap_cases.generated(seed), quick(2))


def test_a_method_that_fails_hands_over_unless_it_was_named(monkeypatch):
    def fail(self, state, turn):
        raise RunError("planted")

    monkeypatch.setattr(Table, "propose", fail)
    solution, regret = truthful(problem := trap_cases.Orders(most=20.0, steps=3))
    assert (
        solution.method == "cuts"
        and regret < 0.005
        and "failed" in solution.tried[0]
        and "planted" in solution.tried[0]
    )
    named = ds.solve(problem, ds.Settings(method="table"))
    assert (named.method, named.status) == ("table", "stalled") and math.isfinite(named.reward.mean)


def test_whole_numbers_beside_continuous_controls():
    class Crates(ds.Problem):
        """Meet a demand of 7.4 by crates of 2 at a price of 1 each, and loose goods at 0.9 a unit."""

        concave = True

        def __init__(self):
            super().__init__(3, 3, 1, 0, 0, ds.Box([0.0, 0.0], [9.0, 9.0], whole=[True, False]))

        def initial_state(self, z):
            return 0 * z

        def drift(self, t, x, a, s):
            return 0 * x

        def running_reward(self, t, x, a, s):
            return -a[..., 0] - 0.9 * a[..., 1] - 3 * (2 * a[..., 0] + a[..., 1] - 7.4).abs()

    for method in ("auto", "table", "actor"):
        solution = ds.solve(Crates(), quick(2, method=method))
        crates = solution.simulate(2).a[..., 0]
        assert torch.equal(crates, crates.round()) and solution.method != "cuts"
        assert solution.reward.mean == pytest.approx(-3 * (3 + 0.9 * 1.4), rel=0.02)


def test_the_cuts_hand_over_a_reward_that_is_curved_in_many_controls():
    class Curved(ds.Problem):
        """The state is fresh noise. Copying it loses nothing, and the best constant loses 12 a step."""

        concave = True

        def __init__(self):
            super().__init__(2.0, 2, 6, 0, 6, ds.Box([-5.0] * 12, [5.0] * 12))

        def initial_state(self, z):
            return z

        def drift(self, t, x, a, s):
            return -x

        def diffusion(self, t, x, s, dw, dw_private):
            return dw_private

        def running_reward(self, t, x, a, s):
            return -((a - torch.cat([x, -x], -1)) ** 2).sum(-1)

        def constraints(self, t, x, a, s):
            return 20 - a.sum(-1, keepdim=True)

    solution = ds.solve(Curved(), quick(1))
    assert solution.method != "cuts" and "curved in too many controls" in str(solution.tried)
    assert -1 < solution.reward.mean <= 0


@pytest.mark.parametrize("method", ["auto", "actor"])
def test_the_time_may_run_out_at_any_moment(method, monkeypatch):
    """The clock stands still, and then jumps beyond the deadline at one of its readings."""
    problem, settings = problems.Battery(past=4, steps=2), quick(1, method=method, max_seconds=10, fit_steps=2)

    def solved(moment):
        readings = itertools.count()
        monkeypatch.setattr("time.perf_counter", lambda: 60.0 * (next(readings) >= moment))
        return ds.solve(problem, settings), next(readings)

    whole = solved(math.inf)[1]
    for moment in range(whole, 0, -whole // 12):
        solution = solved(moment)[0]
        assert math.isfinite(solution.reward.mean) and solution.status in ("max_seconds", "max_iterations")


def test_a_run_that_is_out_of_time_plays_its_constant_once_on_each_path(monkeypatch):
    """Under many limits each play takes seconds, which the deadline does not have."""
    played = Mock(wraps=rollout)
    monkeypatch.setattr("deepshjb.solver.start.inspect", Mock(side_effect=OutOfTime))
    monkeypatch.setattr("deepshjb.simulation.policy.rollout", played)
    solution = ds.solve(problems.Tracking(steps=4), ds.Settings(max_seconds=600, evaluation_paths=64))
    first_steps = [float(call.args[1].dw.flatten()[0]) for call in played.call_args_list]
    assert solution.status == "max_seconds" and solution.gain.mean == 0
    assert len(first_steps) == len(set(first_steps)) == 2  # to validate, and for the reward


def test_a_first_control_that_barely_moves_the_state_does_not_set_its_unit():
    solution = ds.solve(problems.FbmTracking(steps=12), quick(5, method="networks", initial_control=[-3e-5]))
    assert errors(solution)["regret"] < 0.005


@pytest.mark.parametrize(("closing", "goes_on"), [(True, True), (False, False)])
def test_a_runner_up_that_closes_in_is_not_cut_short(closing, goes_on):
    method = SimpleNamespace(next_work=lambda state: 2.0, ends_early=True, can_prove=lambda: False)
    leader = Entry(method, work=12.0, ended="settled")
    rival = Entry(method, work=3.0, rise=60.0, behind=25.0, closing=closing)
    assert Rules(ds.Settings(), scale=80.0).is_worth_a_turn(Contest((leader, rival), None), rival) == goes_on


@pytest.mark.parametrize(("problem", "goes_on"), [(trap_cases.Orders(2, steps=3), True), (problems.Inventory(), False)])
def test_cuts_that_see_the_whole_law_go_on_after_a_poor_first_policy(problem, goes_on):
    """A table can settle 2% short under a rare demand, with a bound that says nothing."""
    cuts = begin(problem, ds.Settings(method="cuts"), 0).first
    leader, rival = Entry(cuts, work=4.0, ended="settled"), Entry(cuts, work=1.0, rise=0.0, behind=200.0)
    assert Rules(ds.Settings(), scale=100.0).is_worth_a_turn(Contest((leader, rival), None), rival) == goes_on
