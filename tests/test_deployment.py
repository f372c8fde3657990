"""From a frame to a controller, a back-test and a report: what comes later is matched to the training data."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from replanning import unbroken_foresight
from support import quick

import deepshjb as ds
from deepshjb.problems import Battery, HeatPump, Tracking
from deepshjb.problems.battery import made_up_prices
from deepshjb.problems.heat_pump import made_up_demand

TIMES = pd.date_range("2023-01-02", periods=2400, freq="h", tz="Europe/Berlin")
FRAME = pd.DataFrame({"price": made_up_prices(2400)[:, 0], "demand": made_up_demand(2400)}, TIMES)
LATER = FRAME[1200:1800]  # from a midnight


def thermostat(t, x, s):
    return (12 - x) / 3


@pytest.fixture(scope="module")
def pump():
    return ds.solve(HeatPump(FRAME), quick(1))


@pytest.fixture(scope="module")
def run(pump):
    return pump.backtest(LATER)


def known(hour):
    return 24 - hour if hour < 12 else 48 - hour


def test_the_pump_beats_a_thermostat_and_is_not_behind_replanning(pump, run):
    rule = pump.backtest(LATER, policy=thermostat)
    assert rule.difference.mean == pytest.approx(rule.total - run.total) and rule.difference.interval[1] < 0
    assert run.total >= float(run.replanning.sum()) - 1e-3 and rule.total < run.total < run.foresight < 0
    parts = [run.metrics[name].sum() for name in ("electricity, €", "discomfort, €")]
    assert -sum(parts) == pytest.approx(run.total, rel=1e-5) and "discomfort, €" in run.to_pandas()
    means, reward = pump.metrics(), pump.evaluate()
    assert -means["electricity, €"].mean - means["discomfort, €"].mean == pytest.approx(reward.mean, rel=0.1)


def test_foresight_is_that_of_dynamic_programming():
    prices = made_up_prices(900)
    solution = ds.solve(Battery(prices, past=24, steps=24, forever=True), quick(1))
    assert solution.backtest(prices).foresight == pytest.approx(unbroken_foresight(prices[24:-1, 0]), rel=1e-6)


class Follow(ds.Problem):
    concave = True

    def __init__(self, data, weight=1.0):
        super().__init__(6.0, 6, 1, 0, 0, ds.Box([-50], [50]), ds.Scenarios.from_history(data, 6, 2, stride=6))

    def initial_state(self, z):
        return 0 * z

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + a**2).sum(-1)


class Wavy(Follow):
    concave = False

    def running_reward(self, t, x, a, s):
        return (x - s).cos().sum(-1)


def test_a_curved_reward_has_its_exact_foresight_and_one_that_is_not_concave_has_none():
    series, moved = np.random.default_rng(0).normal(size=400), np.tril(np.ones((6, 6)), -1)
    target = series[2:8]
    best = np.linalg.solve(moved.T @ moved + np.eye(6), moved.T @ target)
    expected = -((moved @ best - target) ** 2).sum() - best @ best
    assert ds.solve(Follow(series), quick(1)).backtest(series[:9]).foresight == pytest.approx(expected, rel=1e-4)
    assert ds.solve(Wavy(series), quick(1)).backtest(series[:9]).foresight is None


@pytest.mark.parametrize("told", ["t", "past", "s"])
def test_a_controller_that_starts_in_the_afternoon_acts_as_one_that_ran_all_day(pump, run, told):
    now = 168 + 39
    past = LATER[now - 168 : now]
    controller = pump.controller(past if told == "past" else past.to_numpy()[None], 15.0 if told == "t" else None)
    for k in range(12):
        rows = LATER[now + k :][: known((15 + k) % 24)]
        control = controller.step(run.x[:, 39 + k], s=rows.to_numpy()[None] if told == "t" else rows)
        assert float(control) == pytest.approx(float(run.a[0, 39 + k]), abs=2e-3)
    assert controller.time == 27


def test_a_controller_refuses_rows_that_it_cannot_place(pump, run):
    controller, x = pump.controller(LATER[:168]), run.x[:, 0]
    first = controller.step(x, s=LATER[100:250])  # more than it needs, on both sides
    assert float(first) == pytest.approx(float(run.a[0, 0]), abs=2e-3)
    for rows, words in (
        (LATER[169:181].to_numpy()[None], "expected 23 rows"),
        (LATER[170:200], "next row is due -1 steps"),
        (LATER[169:200].drop(LATER.index[175]), "missing or repeated"),
    ):
        with pytest.raises(ValueError, match=words):
            controller.step(x, s=rows)
    assert controller.time == 1
    with pytest.raises(ds.DataError, match="belongs to t = 23"):
        pump.controller(LATER[:168], t=15.0)
    with pytest.raises(ds.DataError, match="belongs to t = 5"):
        pump.at(0.0, x, s=LATER[5 : 5 + 168 + 24])


def test_a_back_test_is_matched_to_the_training_data(pump, run, tmp_path):
    pump.save(tmp_path)
    stored = ds.load(tmp_path, HeatPump(FRAME.to_numpy()[:2000]))  # these rows have no labels
    early = stored.backtest(FRAME[1200 - 19 : 1800].tz_convert("UTC"))
    assert early.total == pytest.approx(run.total) and "19 rows late" in early.terms()
    turned = LATER[["demand", "price"]].rename(columns={"price": "Price"}).assign(note="text")
    assert stored.backtest(turned).total == pytest.approx(run.total)
    assert len(stored.backtest(LATER[:171]).a[0]) == 2
    for series, words in (
        (LATER.resample("15min").ffill(), "15 minutes apart, but .* 1 hour apart"),
        (LATER.rename(columns={"price": "load"}), "expected the columns"),
        (LATER.shift(freq="30min"), "between the policy's steps"),
        (LATER[:100], "at least 170 rows"),
    ):
        with pytest.raises(ValueError, match=words):
            stored.backtest(series)


def test_the_report_opens_in_the_users_terms(pump, run, tmp_path):
    pump.report(tmp_path / "report.html", data=LATER, policy=thermostat)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    cost = page.partition("Cost a year<b>")[2].partition("</b>")[0].split()
    assert float(cost[0]) == pytest.approx(-run.total * 8760 / run.a.shape[1], abs=1) and cost[-1] == "€"
    parts = ["Cost a year", "Saving a year, over today", "discomfort, €", "Parameters", "Back-test", "verdict</h2>"]
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)


def test_an_export_loads_quietly_and_names_its_inputs(pump, tmp_path, capfd):
    pump.export(tmp_path / "policy.onnx")
    labels = onnxruntime.InferenceSession(tmp_path / "policy.onnx").get_modelmeta().custom_metadata_map
    assert not capfd.readouterr().err
    assert [json.loads(labels[name]) for name in ("factor_names", "reward_unit", "row_seconds", "step_0_at")] == [
        ["price", "demand"],
        "€",
        3600,
        "2023-01-09 00:00:00",
    ]


class Fined(Tracking):
    def __init__(self, fine=1.0, far=(50.0, 60.0)):
        super().__init__(steps=4)
        self.rate, self.edge = fine, far[0]

    def terminal_reward(self, x, s):
        return -self.rate * (x[..., 0] - self.edge).relu()


def test_an_argument_that_no_sampled_point_shows_is_compared(tmp_path):
    ds.solve(Fined(), quick(1)).save(tmp_path)
    assert ds.load(tmp_path, Fined(1, [50, 60])).status
    for other, name in ((Fined(2.0), "fine"), (Fined(far=(40.0, 60.0)), "far")):
        with pytest.raises(ds.ProblemError, match=f"the argument {name}"):
            ds.load(tmp_path, other)


class Net(torch.nn.Module):
    def __init__(self, inputs, outputs, activation=torch.nn.functional.gelu, gain=1.0):
        super().__init__()
        self.first, self.last, self.activation = torch.nn.Linear(inputs, 8), torch.nn.Linear(8, outputs), activation
        self.register_buffer("gain", torch.tensor(gain), persistent=False)
        self.extra = {"shift": torch.rand(1), "tag": ("a", 1)}

    def get_extra_state(self):
        return self.extra

    def set_extra_state(self, state):
        self.extra = state

    def forward(self, inputs):
        return self.last(self.activation(self.gain * self.first(inputs) + self.extra["shift"].to(inputs)))


@pytest.mark.parametrize("method", ["actor", "networks"])
def test_a_users_network_is_stored_whole_and_known_again(tmp_path, method):
    problem, x = Tracking(steps=4), torch.linspace(-1, 1, 5)[:, None]
    solution = ds.solve(problem, quick(2, method=method, dtype="float64", network=ds.Network(module=Net)))
    solution.save(tmp_path)
    assert torch.equal(ds.load(tmp_path, module=Net).at(0, x).control, solution.at(0, x).control)
    for change in ({"activation": torch.tanh}, {"gain": 2.0}):
        with pytest.raises(ds.RunError, match="other outputs"):
            ds.load(tmp_path, module=lambda inputs, outputs, change=change: Net(inputs, outputs, **change))
    with pytest.raises(ds.RunError, match=r"start=deepshjb\.load"):
        ds.solve(problem, quick(1), start=tmp_path)
    solution.export(tmp_path / "policy.onnx")  # it checks the graph
    assert (tmp_path / "policy.onnx").exists()


def test_a_simulation_may_have_one_path_and_is_refused_beyond_the_limit(pump):
    solution = ds.solve(Tracking(steps=4), quick(1))
    assert torch.equal(solution.simulate(1).x[0], solution.simulate(2).x[0]) and len(pump.simulate(1).to_pandas()) == 97
    with pytest.raises(ds.SettingsError, match="the limit is"):
        solution.simulate(10**9)
    with pytest.raises((ds.SettingsError, ds.ProblemError), match=r"the limit is|rows"):
        pump.simulate(1000, steps=10**7)


def test_tensorboard_forgets_an_interrupted_solve(tmp_path):
    class Interrupt(ds.Callback):
        def on_iteration(self, record, solution):
            raise KeyboardInterrupt

    board = ds.TensorBoard(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        ds.solve(Tracking(steps=4), quick(1), callbacks=[board, Interrupt()])
    assert board.reference is not None
    ds.solve(Follow(np.arange(400.0) % 3), quick(1), callbacks=[board])
    assert board.reference is None


def test_stopping_problems_run_in_a_vector_of_environments():
    import gymnasium

    from deepshjb.problems import MaxCall

    environments, ended = gymnasium.vector.SyncVectorEnv([lambda: ds.environment(MaxCall())] * 3), 0
    environments.reset(seed=0)
    for k in range(12):
        ended += environments.step(np.array([0, k % 2, k % 3 == 0], dtype=int))[2].sum()
    assert ended > 3
