"""Paths from data: what the policy may read, and how honest the figures are."""

import data_cases
import pytest
import torch
from support import quick

import deepshjb as ds
from deepshjb.model.noise import Stream
from deepshjb.model.sources import Recorded
from deepshjb.problems import Battery
from deepshjb.problems.battery import made_up_prices
from deepshjb.simulation.tally import Tally

PRICES = made_up_prices(1500)


@pytest.fixture(scope="module")
def battery():
    return ds.solve(Battery(PRICES, past=24, steps=12), quick(8, method="networks", fit_steps=16))


def test_an_ensemble_against_the_exact_optimum():
    case = data_cases.Rough(steps=10)
    solution = ds.solve(case.problem(1000, seed=0), quick(8, fit_steps=16))
    found = case.judge(solution, 4096)
    assert found["regret"] < 0.02 and abs(solution.reward.mean - found["true_reward"]) < 3 * solution.reward.stderr


def test_the_policy_reads_only_the_past(battery):
    s, x = torch.tensor(PRICES[:370]).view(10, 37, 1), torch.full((10, 1), 2.0)
    for k in (0, 5, 11):
        later, earlier = s.clone(), s.clone()
        later[:, 24 + k + 1 :] = torch.nan
        earlier[:, : 24 + k] += 40 * torch.arange(24 + k)[:, None].sin()
        ours = battery.at(k, x, s=s)
        assert all(map(torch.equal, ours, battery.at(k, x, s=later)))
        assert k == 11 or not torch.equal(ours.value, battery.at(k, x, s=earlier).value)


def test_the_controller_earns_what_evaluate_reports(battery):
    s, x, earned = torch.tensor(PRICES[:370]).view(10, 37, 1), torch.zeros(10, 1).double(), 0
    controller = battery.controller(s[:, :24])
    for k in range(12):
        a = controller.step(x, s=s[:, 24 + k])
        x, earned = x + a[:, :1] - a[:, 1:], earned + s[:, 24 + k, 0] * (0.9 * a[:, 1] - a[:, 0])
        assert x.min() > -1e-5 and x.max() < 4 + 1e-5 and a.sum(-1).max() < 1 + 1e-5
    assert battery.evaluate(scenarios=ds.Scenarios(s, past=24)).mean == pytest.approx(float(earned.mean()), abs=0.01)


def test_both_rewards_and_the_bound_are_reported(battery):
    assert battery.training_reward.mean > 0 and battery.gain.mean > 0
    assert battery.certificate.foresight and "perfect-foresight" in str(battery.certificate)
    assert "too little data" in battery.message


def test_foresight_is_the_best_plan_of_each_window(battery):
    from replanning import _plan

    from deepshjb.solution.solution import on_scenarios

    s = torch.tensor(PRICES[:370]).view(10, 37, 1)
    tested = on_scenarios(battery, ds.Scenarios(s, past=24))
    best = _plan(s[:, 24:36, 0].numpy())[:, 0].mean()
    assert tested.evaluate().mean + tested.certify().gap == pytest.approx(best, rel=0.01)


def test_the_parts_of_a_history_share_no_row():
    problem = Battery(PRICES, past=24, steps=12)
    parts = Recorded(problem, problem.scenarios, torch.empty(0)).parts
    assert (
        parts["train"].max() + 37 <= parts["validation"].min() and parts["validation"].max() + 37 <= parts["test"].min()
    )


def test_the_held_out_rows_change_no_choice():
    changed = PRICES.copy()
    changed[-150:] *= 3
    one, other = (ds.solve(Battery(v, past=24, steps=12), quick(2)) for v in (PRICES, changed))
    assert [r.reward for r in one.history] == [r.reward for r in other.history] and one.reward != other.reward


def test_intervals_allow_for_overlapping_windows():
    """The sum over a window of white noise has mean 0."""
    covered = 0
    for seed in range(100):
        series = torch.randn(600, 1, generator=torch.Generator().manual_seed(seed))
        problem = Battery(series, past=0, steps=12)
        (noise,) = Recorded(problem, problem.scenarios, series, unseen=True).fresh(999, 999, Stream(series), "test")
        low, high = Tally().add(noise.rows.sum((0, 2)), None, noise).estimate().interval
        covered += low < 0 < high
    assert 88 <= covered < 100


def test_a_saved_run_needs_no_data(battery, tmp_path):
    battery.save(tmp_path)
    assert ds.load(tmp_path).evaluate() == battery.evaluate()


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ds.Scenarios(torch.full((9, 5, 1), torch.nan)), "finite"),
        (lambda: ds.Scenarios.from_history(torch.ones(10), steps=48), "one window needs"),
        (lambda: Battery(ds.Scenarios(torch.ones(9, 5, 1))), "49 rows in each, found 5"),
        (lambda: ds.check(Battery(PRICES[:300])), "too little data"),
    ],
)
def test_bad_scenarios_are_named(make, words):
    with pytest.raises(ds.ProblemError, match=words):
        make()


def test_only_training_windows_are_made_wilder_and_they_keep_their_sign():
    problem = Battery(abs(PRICES) + 1, past=24, steps=12)
    source, stream = Recorded(problem, problem.scenarios, torch.empty(0)), Stream(torch.empty(0), 0)
    fitted = source.draw(512, stream, "fit").rows
    assert fitted.max() > source.rows.max() and fitted.min() >= source.rows.min()
    for part in ("train", "validation", "test"):
        assert torch.isin(source.draw(64, stream, part).rows, source.rows).all()


def test_a_calendar_column_is_left_as_it_is():
    data = torch.cat([torch.tensor(PRICES), torch.arange(len(PRICES))[:, None] % 24], 1)
    problem = Battery(data, past=24, steps=12)
    rows = Recorded(problem, problem.scenarios, torch.empty(0)).draw(64, Stream(torch.empty(0), 0), "fit").rows
    assert set(rows[..., 1].diff(dim=0).round(decimals=3).unique().tolist()) == {1, -23}
