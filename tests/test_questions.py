"""Questions to a solution: paths, comparisons, sensitivities and observed factors."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from choice_cases import Put, Stakes
from support import quick, run, variant

import deepshjb as ds
from deepshjb import problems
from deepshjb.figures import with_error
from deepshjb.model.noise import Stream
from deepshjb.problems._accuracy import reference_for
from deepshjb.problems.battery import made_up_prices


def solved(problem, iterations=4, seed=0, **settings):
    problem.concave = False  # no certificate is needed
    return ds.solve(problem, quick(iterations, **settings), seed=seed)


@pytest.fixture(scope="module")
def tracking():
    return solved(problems.Tracking(steps=10), 8)


@pytest.fixture(scope="module")
def swing():
    return solved(problems.Swing(7, 20.0, 30.0), 3)


@pytest.fixture(scope="module")
def put():
    return ds.solve(Put(steps=10))


def best_reward(problem, paths=40_000):
    """By the problem's reference, on the same paths for every argument."""
    reference = reference_for(problem)
    noise = reference.model.draw(paths, Stream(torch.zeros(0, dtype=torch.float64), "best"))
    return float(reference.play(noise).total(reference.model).mean())


def test_simulated_paths_follow_the_model_and_the_policy(tracking):
    run, problem = tracking.simulate(300, seed=2), tracking.problem
    assert [v.shape[:2] for v in (run.w, run.s, run.x, run.a)] == [(300, 11)] * 3 + [(300, 10)]
    assert torch.allclose(run.s, problem.factors(run.t[:, None], run.w), atol=1e-5)
    assert torch.allclose(run.a[:, 4], tracking.at(0.4, run.x[:, 4], run.w).control, atol=1e-3)
    by_hand = problem.running_reward(None, run.x[:, :-1], run.a, run.s[:, :-1]).sum(1) / 10
    assert torch.allclose(run.reward.float(), by_hand, atol=1e-5)
    table = run.to_pandas()
    assert list(table) == ["path", "step", "t", "s1", "x1", "a1", "reward"] and len(table) == 300 * 11
    assert np.allclose(table.groupby("path").reward.sum(), run.reward, atol=1e-5)


def test_a_seed_names_the_same_paths_for_every_solution(tracking):
    other = solved(problems.Tracking(steps=10), 1, seed=5, dtype="float64", memory_budget_gb=0.05)
    ours, theirs = tracking.simulate(700, seed=3), other.simulate(300, seed=3)
    assert torch.allclose(ours.w[:300].double(), theirs.w, atol=1e-5)
    assert torch.allclose(ours.x[:300, 0].double(), theirs.x[:, 0], atol=1e-6)
    assert not torch.allclose(ours.w, tracking.simulate(700, seed=4).w)


def test_a_rule_is_compared_on_the_same_paths(tracking):
    idle, own = tracking.evaluate(4000, policy=lambda t, x, s: 0), tracking.evaluate(4000)
    exact = -sum(0.25 + 0.09 * k / 10 for k in range(10)) / 20
    kernel = tracking.problem.kernel.double()
    exact -= sum(float((kernel[:k] - 0.2).square().sum()) / 10 for k in range(10)) / 20
    assert abs(idle.mean - exact) < 4 * idle.stderr
    assert idle.difference.mean == pytest.approx(idle.mean - own.mean, abs=3 * own.stderr)
    same = tracking.evaluate(500, policy=tracking).difference
    assert abs(same.mean) < 1e-9 and same.stderr < 1e-9
    for rule, words in ((lambda t, x, s: x[:3], "shape"), (lambda t, x, s: x * math.nan, "finite"), (3, "function")):
        with pytest.raises(ds.ProblemError, match=words):
            tracking.evaluate(100, policy=rule)


def test_a_rule_is_held_to_the_limits(swing):
    with pytest.warns(UserWarning, match="not admissible"):
        greedy = swing.evaluate(4000, policy=lambda t, x, s: 6.0 * (s > 20))
    assert -0.5 * swing.reward.mean < greedy.difference.mean < -2 * greedy.difference.stderr


def test_the_policy_in_another_model(tracking):
    run = tracking.simulate(2048)
    dearer = tracking.evaluate(2048, problem=problems.Tracking(steps=10, cost=0.3)).difference
    extra = 0.01 * run.a.square().sum((1, 2))
    assert abs(dearer.mean + extra.mean()) < 3 * extra.std() / 2048**0.5 < 0.1 * extra.mean()
    with pytest.raises(ds.ProblemError, match="expected steps = 10"):
        tracking.evaluate(100, problem=problems.Tracking(steps=12))


def test_stopped_paths_and_a_rule_that_stops(put):
    run = put.simulate(2000)
    assert run.stopped.any() and ((run.rewards != 0).sum(1) <= 1).all()
    assert abs(run.reward.mean() - put.reward.mean) < 4 * run.reward.std() / 2000**0.5
    assert put.evaluate(100, policy=lambda t, x, s: s < 100).mean == pytest.approx(4.0)


def test_a_comparison_uses_the_risk_measure():
    solution = solved(Stakes(ds.MeanVariance(1.0)), 2)
    same, own = solution.evaluate(8000, policy=solution), solution.evaluate(8000)
    rewards = solution.simulate(8000).reward
    assert (
        abs(same.mean - float(rewards.mean() - rewards.var()))
        < 3 * (rewards - (rewards - rewards.mean()) ** 2).std() / 8000**0.5
    )
    assert abs(same.mean - own.mean) < 0.005


def test_sensitivity_to_a_cost(tracking):
    low, high = (best_reward(problems.Tracking(steps=10, cost=cost)) for cost in (0.099, 0.101))
    assert tracking.sensitivities("cost", paths=40_000)["cost"].mean == pytest.approx((high - low) / 0.002, rel=0.02)
    for name, words in (("cots", "Did you mean 'cost'"), ("steps", "cannot be changed")):
        with pytest.raises(ds.ProblemError, match=words):
            tracking.sensitivities(name, paths=100)


def bermudan(spot, volatility, dates=10, each=300):
    """On a binomial tree."""
    steps = dates * each
    up = math.exp(volatility / steps**0.5)
    chance, value = (math.exp(0.06 / steps) - 1 / up) / (up - 1 / up), None
    for k in reversed(range(steps + 1)):
        paid = math.exp(-0.06 * k / steps) * np.maximum(40 - spot * up ** np.arange(-k, k + 1, 2.0), 0)
        value = paid if value is None else chance * value[1:] + (1 - chance) * value[:-1]
        value = value if k % each else np.maximum(value, paid)
    return value[0]


def test_the_greeks_of_a_put(put):
    found = put.sensitivities("spot", "volatility", paths=200_000)
    assert found["spot"].mean == pytest.approx(bermudan(36.5, 0.2) - bermudan(35.5, 0.2), rel=0.02)
    assert found["volatility"].mean == pytest.approx((bermudan(36, 0.21) - bermudan(36, 0.19)) / 0.02, rel=0.02)


class Store(ds.Problem):
    """Buy at 1 and sell at 3, so each unit of capacity is worth 2."""

    def __init__(self, capacity=2.0):
        super().__init__(2.0, 2, 1, 0, 0, ds.Box([-9.0], [9.0]))
        self.room = capacity

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -(a * (1 + 2 * t))[..., 0]

    def constraints(self, t, x, a, s):
        return torch.cat([x + a, self.room - x - a], -1)


def test_sensitivity_to_a_limit():
    assert solved(Store(), 2).sensitivities("capacity", paths=8)["capacity"].mean == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("name", ["swing", "storage"])
def test_observed_prices_give_the_controls_that_w_gives(name, swing):
    solution = swing if name == "swing" else solved(problems.Storage(steps=12), 3)
    run, controller = solution.simulate(40), solution.controller()
    for k in range(solution.problem.steps):
        assert torch.allclose(controller.step(run.x[:, k], s=run.s[:, k]), run.a[:, k], atol=0.01)
    assert torch.allclose(solution.at(run.t[5], run.x[:, 5], s=run.s).control, run.a[:, 5], atol=0.01)
    frame = pd.DataFrame({"s1": run.s[0, :, 0], "other": 1.0})
    assert torch.allclose(solution.at(run.t[5], run.x[:1, 5], s=frame).control, run.a[:1, 5], atol=0.01)
    again = solution.simulate(scenarios=ds.Scenarios(run.s))
    assert torch.allclose(again.reward, run.reward, atol=0.01)
    assert solution.evaluate(scenarios=ds.Scenarios(run.s)).mean == pytest.approx(float(run.reward.mean()), abs=1e-3)


def test_factors_that_hide_w_are_refused(tracking):
    highs = solved(variant(problems.Tracking, factors=lambda self, t, w: w.cummax(1).values)(steps=6), 3)
    run = highs.simulate(4)
    with pytest.raises(ds.ProblemError, match="do not determine W"):
        highs.at(0.5, run.x[:, 3], s=run.s)
    with pytest.raises(ds.ProblemError, match="own start"):
        tracking.at(0.2, run.x[:, 3], s=run.s + 1)


def test_a_data_frame_keeps_its_names_and_times(tmp_path):
    times = pd.date_range("2024-03-01", periods=900, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"EUR": np.asarray(made_up_prices(900))[:, 0]}, times)
    solution = solved(problems.Battery(frame, past=4, steps=6), 1)
    solution.save(tmp_path)
    for table in (solution.simulate().to_pandas(), solution.simulate(scenarios=frame[680:]).to_pandas()):
        assert np.allclose(table.price, frame.EUR[table.time], atol=1e-3)
    stored = ds.load(tmp_path).simulate().to_pandas()
    assert (stored.time == solution.simulate().to_pandas().time.dt.tz_localize(None)).all() and "price" in stored
    wider = frame[680:].assign(other=0.0)[["other", "EUR"]]
    assert solution.evaluate(scenarios=wider) == solution.evaluate(scenarios=frame[680:])
    with pytest.raises(ds.DataError, match="order"):
        ds.Scenarios.from_history(frame[::-1], 6)
    with pytest.warns(UserWarning, match="gap"):
        ds.Scenarios.from_history(frame.drop(times[50:53]), 6)


def test_the_command_asks_the_same_questions(tracking, tmp_path):
    tracking.save(tmp_path / "run")
    (tmp_path / "mine.py").write_text("def rule(t, x, s):\n    return 2 * (s - x)\n")
    words = "--paths 512 --policy mine:rule problem.cost=0.2 --sensitivity cost"
    out = run(tmp_path, "evaluate", "run", *words.split()).stdout
    other = problems.Tracking(steps=10, cost=0.2)
    assert str(tracking.evaluate(512, policy=lambda t, x, s: 2 * (s - x), problem=other).difference) in out
    assert str(tracking.sensitivities("cost", paths=512)["cost"]) in out and str(tracking.evaluate(512)) in out


def test_figures_summary_and_progress(tracking, capsys):
    cases = {(555.788, 100.2): "560 ± 100", (0.12345, 0.00996): "0.123 ± 0.010", (-1e-4, 0.5): "0.00 ± 0.50"}
    cases |= {(835.0, 0.0): "835 ± 0", (1.234e-7, 2.1e-9): "(1.234 ± 0.021)e-7", (3.0, math.inf): "3 ± inf"}
    assert {pair: with_error(*pair) for pair in cases} == cases
    assert str(tracking.reward) in tracking._repr_html_()
    ds.solve(problems.Tracking(steps=4), quick(2), progress=True)
    assert "2/2" in capsys.readouterr().err
