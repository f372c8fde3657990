"""Problems on which local improvement fails, coupled ones, and the verdict on them."""

import coupled_cases
import hard_cases
import limit_cases
import pytest
import torch
from generated import generated
from judging import reference_of, regret
from support import quick, variant

import deepshjb as ds
from deepshjb.checks import inspect
from deepshjb.model.noise import Stream, draw
from deepshjb.problems import Tracking, tracking_reference
from deepshjb.simulation.tally import Tally
from deepshjb.simulation.variates import variate
from deepshjb.solution.solution import policy_of


def loss(solution, paths=512):
    return regret(policy_of(solution), reference_of(solution.problem), paths)["regret"]


@pytest.mark.parametrize("floor", [1e-6, 5.0])
def test_a_bound_that_never_binds_does_not_matter(floor):
    solution = ds.solve(hard_cases.Saver(floor), ds.Settings(fit_steps=16))
    assert solution.status == "converged" and solution.reward.mean == pytest.approx(-1.6614, abs=7e-4)


def test_steep_penalties_without_noise():
    assert ds.solve(limit_cases.Dams(), ds.Settings(fit_steps=8, paths=256)).reward.mean > 834.9


def test_the_table_finds_a_prize_far_from_the_start(tmp_path):
    solution = ds.solve(hard_cases.Car(), quick(2))
    assert solution.reward.mean > 92
    solution.save(tmp_path)
    assert ds.load(tmp_path, hard_cases.Car()).evaluate(64) == solution.evaluate(64)


def test_several_hills():
    assert loss(ds.solve(hard_cases.Wavy(steps=10), quick(8))) < 0.035


def test_rewards_over_many_orders_of_magnitude():
    assert loss(ds.solve(hard_cases.Household(0.0, steps=10), quick(12, fit_steps=32)), 4096) < 0.05


def test_a_reward_that_a_few_paths_carry_is_called_uncertain():
    solution = ds.solve(hard_cases.RoughVariance(), ds.Settings(max_iterations=1, evaluation_paths=4096))
    assert solution.reward.uncertain and "few paths" in solution.message


def test_the_verdict_gives_the_gain_and_says_what_is_not_proved(tracking):
    exact = tracking_reference.reference(tracking.problem)
    idle = exact.simple_rule(draw(exact.problem, 200_000, Stream(torch.empty(0).double(), 0))).mean()
    assert tracking.gain.mean == pytest.approx(exact.optimum - float(idle), abs=4 * tracking.gain.stderr + 0.003)
    assert "little is left" in tracking.message
    assert "may exist elsewhere" in ds.solve(variant(Tracking, concave=False)(steps=30)).message


def test_max_seconds_ends_a_run_with_its_best_policy():
    with pytest.warns(RuntimeWarning, match="Raise max_seconds"):
        solution = ds.solve(Tracking(steps=8), ds.Settings(max_seconds=0))
    assert solution.status == "max_seconds" and len(solution.history) == 1 and solution.gain.mean > 0


def test_a_lower_tolerance_gives_sharper_fields():
    loose, sharp = (ds.solve(Tracking(steps=30), ds.Settings(tolerance=v, fit_steps=8)) for v in (1e-2, 3e-5))
    assert len(sharp.history) > len(loose.history) and sharp.history[-1].change < 1e-4


def test_the_variate_has_mean_zero_and_takes_out_squared_increments():
    noise = draw(Tracking(steps=8), 4096, Stream(torch.empty(0), 0))
    values = (noise.dw.square().sum((0, 2)) + noise.z[:, 0] + 0.01 * noise.dw[0, :, 0]).double()
    found = Tally().add(values, variate(values, 0 * values, noise, 1 / 8)).estimate()
    assert abs(found.mean - 1) < 4 * found.stderr < 1e-3


def test_turned_axes_are_found_and_stored(tmp_path):
    problem = coupled_cases.turned_tracking(4, steps=10)
    checked = inspect(problem, ds.Settings())
    torch.testing.assert_close(torch.tensor(checked.axes).double(), problem.B, atol=1e-4, rtol=0)
    assert not checked.coupled and not inspect(Tracking(dim=4), ds.Settings()).axes
    solution = ds.solve(problem, quick(4))
    assert loss(solution) < 0.001
    solution.save(tmp_path)
    assert ds.load(tmp_path, problem).evaluate(64) == solution.evaluate(64)


def test_the_matrix_reference_agrees_with_the_scalar_one():
    turned, plain = coupled_cases.turned_tracking(3, steps=6).reference(), Tracking(dim=3, steps=6)
    noise = draw(plain, 16, Stream(torch.empty(0).double(), 0))
    ours, theirs = turned.play(noise._replace(z=noise.z @ turned.problem.B.T)), tracking_reference.reference(plain)
    torch.testing.assert_close(ours.a, theirs.play(noise).a)


@pytest.mark.parametrize("problem", [coupled_cases.book(6, steps=12), coupled_cases.chain(4, steps=20)])
def test_coupled_states(problem):
    assert loss(ds.solve(problem, quick(12, fit_steps=0))) < 0.005


def test_generated_problems_are_valid_and_varied():
    problems = [generated(seed) for seed in range(24)]
    for problem in problems:
        ds.check(problem)
    words = {word for problem in problems for word in problem.describe().split()}
    assert {"d=2", "hills", "proportional", "heavy", "limited", "transition", "noise=0.0", "loose=1000"} <= words
