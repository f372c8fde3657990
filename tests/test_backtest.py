"""Columns that are known ahead, the plan for a forecast, and back-tests."""

import csv

import numpy as np
import pandas as pd
import pytest
import replanning
import torch
from support import quick, run, run_onnx

import deepshjb as ds
from deepshjb import problems
from deepshjb.problems.battery import Battery, made_up_prices
from deepshjb.solution.solution import policy_of

PRICES, PAST = made_up_prices(3000), 24
AUCTION = [11 - k if k < 3 else 17 - k for k in range(6)]  # more prices come out in the middle of each cycle


class Store(ds.Problem):
    """The price is known ahead, and the load is not."""

    concave = True

    def __init__(self, data, known=AUCTION, forever=True):
        paths = ds.Scenarios.from_history(data, 6, PAST, 6, known={"price": known})
        super().__init__(6.0, 6, 1, 0, 0, ds.Box([-1.0], [1.0]), paths, forever=forever)

    def initial_state(self, z):
        return 4 * torch.special.ndtr(z)

    def drift(self, t, x, a, s):
        return a

    def constraints(self, t, x, a, s):
        return torch.cat([x + a, 4 - x - a], -1)

    def running_reward(self, t, x, a, s):
        return -s[..., 0] * (a[..., 0] + s[..., 1])


def frame(rows=slice(None)):
    load = 0.1 * made_up_prices(3000, seed=1)[:, 0] / 85
    return pd.DataFrame({"price": PRICES[:, 0], "reward": load}, pd.date_range("2030", periods=3000, freq="h"))[rows]


@pytest.fixture(
    scope="module", params=[("table", True), ("table", False), ("actor", True), ("networks", False)], ids=str
)
def store(request):
    method, forever = request.param
    return ds.solve(Store(frame(slice(2000)), forever=forever), quick(1, method=method))


def test_nothing_is_read_further_ahead_than_was_declared(store):
    series, k = torch.tensor(frame(slice(2000, 2200)).to_numpy()), 4
    edge, ours = PAST + k + AUCTION[k], store.backtest(series).a[0, : k + 1]
    hidden, seen = series.clone(), series.clone()
    hidden[edge + 1 :, 0], hidden[PAST + k + 1 :, 1], seen[PAST + k + 1 : edge + 1, 0] = 900.0, -50.0, -900.0
    assert torch.equal(store.backtest(hidden).a[0, : k + 1], ours)
    values = [store.at(k, [[2.0]], s=v[None, : edge + 1]).value for v in (series, hidden, seen)]
    assert values[0] == values[1] != values[2]
    with pytest.raises(ValueError, match="expected the path up to"):
        store.at(k, [[2.0]], s=series[None, : PAST + k + 1])


def test_the_controller_and_an_export_agree_with_the_backtest(store, tmp_path, monkeypatch):
    monkeypatch.setattr("deepshjb.solution.export.converted", None)  # the fast exporter must suffice
    series = torch.tensor(frame(slice(2000, 2200)).to_numpy()).float()
    found, controller = store.backtest(series), store.controller(series[None, :PAST])
    for k in range(14 if found.unbroken else 6):
        rows = series[None, PAST + k : PAST + k + 1 + AUCTION[k % 6]].clone()
        rows[:, 1:, 1] = torch.nan  # the load is not known yet
        torch.testing.assert_close(controller.step(found.x[:1, k], s=rows), found.a[:1, k], atol=2e-3, rtol=0)
    if store.method == "table":
        store.export(tmp_path / "policy.onnx")
        rows = series[None, 5 : 5 + PAST + 1 + 14] if found.unbroken else series[None, : PAST + 7 + 14]
        control = run_onnx(tmp_path / "policy.onnx", 5, x=found.x[:1, 5], s=rows)
        torch.testing.assert_close(control, found.a[:1, 5], atol=2e-3, rtol=0)


def test_a_backtest_says_whether_the_state_is_carried(store, tmp_path):
    found = store.backtest(frame(slice(2000, None)))
    assert "4 rows late" in found.terms()  # the training data's cycles of 6 began at row 0
    if found.unbroken:
        assert found.x.shape == (1, 996 - PAST, 1) and "unbroken run of 971 steps" in found.terms()
        torch.testing.assert_close(found.x[:, 1:], found.x[:, :-1] + found.a, atol=1e-5, rtol=0)
    else:
        assert found.x.shape == (161, 7, 1) and "161 separate windows" in found.terms()
    assert found.total <= found.foresight and found.plot().axes[0].lines
    table = found.to_pandas()
    assert table.columns.is_unique and table["time"][0] == frame().index[2004 + PAST]
    assert table["reward"].sum() == pytest.approx(found.total, rel=1e-4)
    store.save(tmp_path)
    assert torch.equal(ds.load(tmp_path, store.problem).backtest(frame(slice(2000, None))).a, found.a)
    with pytest.raises(ds.ProblemError, match="does not match"):
        ds.load(tmp_path, Store(frame(slice(2000)), known=3, forever=found.unbroken))


def test_with_a_day_known_the_battery_earns_what_foresight_does():
    battery = problems.Battery(PRICES[:2000], past=PAST, steps=12, known=24, forever=True)
    found = ds.solve(battery, quick(1)).backtest(PRICES[2000:2600])
    best = replanning.unbroken_foresight(PRICES[2000 + PAST : 2599, 0])
    left = float(found.x[0, -1, 0]) * PRICES[2590:2599].max()  # foresight knows when the series ends
    assert 0.99 * best - left < found.total <= best * (1 + 1e-5) and found.foresight == pytest.approx(best, rel=5e-3)
    assert float(found.replanning.sum()) > 0.99 * best - left and "re-planning" in found.summary()


@pytest.mark.parametrize(
    "known, message",
    [
        ({"prize": 3}, "Did you mean"),
        ({5: 3}, "column's name"),
        ({0: -1}, "from 0"),
        ({0: [1, 2]}, "or 6"),
        (24, "a dict"),
    ],
)
def test_bad_declarations(known, message):
    with pytest.raises(ds.ProblemError, match=message):
        ds.Scenarios.from_history(frame(), 6, known=known)


def test_the_command_runs_through_a_file(tmp_path):
    for name, rows in (("old.csv", slice(2000)), ("new.csv", slice(2004, 2304))):
        frame(rows).rename(columns={"price": "${x}"}).to_csv(tmp_path / name, index_label="time")
    job = ["problem=battery", "problem.forever=true", "problem.known=6", "problem.steps=6", f"problem.past={PAST}"]
    run(
        tmp_path,
        "train",
        *job,
        "data.path=old.csv",
        "data.columns=[${x},reward]",
        "solver.max_iterations=1",
        "solver.evaluation_paths=32",
        "run_dir=run",
    )
    text = run(tmp_path, "evaluate", "run", "--data", "new.csv", "--save", "steps.csv", "--plot", "run.png").stdout
    assert "One unbroken run of 275 steps" in text and "perfect foresight" in text and (tmp_path / "run.png").exists()
    header, *rows = csv.reader((tmp_path / "steps.csv").open(encoding="utf-8-sig"))
    assert len({*header}) == len(header) and len(rows) == 276
    total = np.array([float(row[header.index("reward")]) for row in rows]).sum()
    assert f"policy {total:.0f}"[:10] in " ".join(text.split())


def test_the_networks_keep_their_fitted_forecasts_of_columns_known_ahead():
    solution = ds.solve(Battery(made_up_prices(600), past=24, steps=6, known=2), quick(2, method="networks"))
    assert policy_of(solution).field.memory.weight.any()
