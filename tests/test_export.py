"""From a file of prices to a controller that runs without torch."""

import csv
import json
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from support import events, points, quick, run, variant

import deepshjb as ds
from deepshjb import problems
from deepshjb.problems.battery import made_up_prices
from deepshjb.solution import export

PRICES = made_up_prices(1200)[:, 0].round(2)
JOB = ["problem=battery", "problem.steps=8", "problem.past=24", "solver.max_iterations=7", "solver.fit_steps=8"]
JOB += ["solver.method=networks"]  # test_table.py exports a table
WITHOUT_TORCH = """
import sys, json, numpy as np, onnxruntime
given = dict(np.load("inputs.npz"))
session = onnxruntime.InferenceSession("run/policy.onnx")
print(json.dumps([session.run(["control"], given | {"step": np.array(k)})[0].tolist() for k in range(8)]))
assert "torch" not in sys.modules
"""


def write(path, prices):
    rows = (
        f"{datetime(2023, 1, 1) + timedelta(hours=i):%d.%m.%Y %H:%M};{v}".replace(".", ",").replace(",", ".", 2)
        for i, v in enumerate(prices)
    )
    path.write_text("\n".join(["Datum;Deutschland [€/MWh]", *rows]), "utf-8")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """With a run whose data file is gone."""
    home = tmp_path_factory.mktemp("data")
    write(home / "prices.csv", PRICES)
    text = run(home, "train", *JOB, "data.path=prices.csv", "data.columns=[deutschland]", "run_dir=run").stdout
    assert "held-out" in text and "on the training ones" in text and "perfect-foresight" in text
    (home / "prices.csv").unlink()
    return home


def test_onnx_runs_without_torch_and_ignores_later_rows(home):
    run(home, "export", "run")
    x, s = np.linspace(0, 4, 5, dtype="f")[:, None], PRICES[:165].reshape(5, 33, 1).astype("f")
    np.savez(home / "inputs.npz", x=x, s=s)
    found = json.loads(subprocess.check_output([sys.executable, "-c", WITHOUT_TORCH], cwd=home))
    solution = ds.load(home / "run")
    for k, control in enumerate(found):
        np.testing.assert_allclose(control, solution.at(k, x, s=s[:, : 25 + k]).control, atol=1e-4)


def test_a_back_test_writes_each_step(home):
    write(home / "next.csv", PRICES[:105])
    text = run(home, "evaluate", "run", "--data", "next.csv", "--save", "steps.csv").stdout
    assert all(word in text for word in ("10 scenarios", "best constant", "perfect foresight"))
    with (home / "steps.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [rows[9]["time"], float(rows[9]["price"])] == ["2023-01-02 08:00:00", pytest.approx(PRICES[32])]
    found = ds.load(home / "run").evaluate(scenarios=ds.Scenarios.from_history(PRICES[:105, None], 8, 24, 8))
    assert text.partition("policy")[2].lstrip().startswith(str(found)) and "charge" in rows[0]
    assert sum(float(row["reward"]) for row in rows) / 10 == pytest.approx(found.mean, abs=1e-3)


def test_the_report_shows_the_back_test(home):
    run(home, "report", "run")
    assert "back-test" in (home / "run" / "report.html").read_text().lower()
    assert {"result/spread", "result/backtest"} <= dict(events(home / "run")).keys()


def test_resume_notices_a_changed_file(home, tmp_path):
    import shutil

    shutil.copytree(home / "run", tmp_path / "run")
    (tmp_path / "run" / "result.json").unlink()
    write(home / "prices.csv", PRICES + 1)
    assert "prices.csv changed" in run(tmp_path, "resume", "run", ok=False).stderr
    (home / "prices.csv").unlink()
    run(tmp_path, "resume", "run")


def test_names_that_look_like_formulas_stay_text(tmp_path):
    from deepshjb.checks import inspect
    from deepshjb.model.noise import Stream
    from deepshjb.model.rollout import hold
    from deepshjb.runs.export import StepWriter

    checked = inspect(variant(problems.Tracking, state_names=["=1+1"], control_names=['a, "b"'])(steps=2), quick(1))
    model, a0 = checked.model, checked.initial_control
    with StepWriter(tmp_path / "a.csv", model, None) as writer:
        writer.add(hold(model, a0, model.draw(2, Stream(a0))))
    assert next(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[4:6] == ["'=1+1", 'a, "b"']


@pytest.mark.parametrize(
    "problem", [problems.Tracking(steps=4), problems.Hedge("lookback", 4)], ids=lambda value: type(value).__name__
)
def test_pt2_serves_every_step_and_batch_size(tmp_path, problem):
    solution = ds.solve(problem, quick(5, method="networks", fit_steps=4))
    solution.export(tmp_path / "policy.pt2")
    graph = torch.export.load(tmp_path / "policy.pt2").module()
    for k, batch in enumerate((1, 2, 7, 30)):
        x, w = points(problem, batch)
        s = solution.problem.factors(torch.linspace(0, problem.horizon, 5)[:, None], w)
        expected = solution.at(k * problem.horizon / 4, x, w).control
        torch.testing.assert_close(graph(torch.tensor(k), x, w, s), expected, atol=1e-4, rtol=1e-4)


def test_onnx_for_a_problem_without_factors_or_memory(tmp_path):
    import onnxruntime

    solution, x = ds.solve(problems.LogCost(dim=4, steps=4), quick(2)), torch.linspace(-1, 1, 12).view(3, 4)
    solution.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    (found,) = session.run(None, {"step": torch.tensor(2).numpy(), "x": x.numpy()})
    torch.testing.assert_close(torch.tensor(found), solution.at(0.5, x).control, atol=1e-4, rtol=1e-4)


def test_what_cannot_be_exported_is_said_and_nothing_is_written(tmp_path):
    def branching(self, t, x, p, s):
        return self.controls.project(p / self.cost) if p.abs().max() < 1e30 else 0 * p

    solution = ds.solve(variant(problems.Tracking, best_control=branching)(steps=3), quick(1))
    for name, words in (("a.pt2", "must not branch on data"), ("a.txt", r"\.onnx or \.pt2")):
        with pytest.raises(ds.RunError, match=words):
            solution.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_an_export_in_float64_holds_no_data_and_no_path(tmp_path, suffix):
    prices = made_up_prices(600)
    solution = ds.solve(problems.Battery(prices, past=8, steps=3), quick(2, method="networks", dtype="float64"))
    solution.export(path := tmp_path / f"policy.{suffix}")
    content = path.read_bytes()
    if suffix == "pt2":
        with zipfile.ZipFile(path) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
    assert not any(price.tobytes() in content for price in prices)
    assert not any(
        str(folder).encode() in content for folder in (Path(ds.__file__).parent, Path(torch.__file__).parent)
    )


def test_a_file_that_disagrees_with_the_policy_is_not_written(tmp_path, monkeypatch):
    def shifted(*arguments, convert=export._as_pt2):
        content, graph = convert(*arguments)
        return content, lambda given: graph(given) + 0.01 * (given["step"] == 1)

    monkeypatch.setattr(export, "_as_pt2", shifted)
    with pytest.raises(ds.RunError, match=r"differs from `at` by up to 0\.01"):
        ds.solve(problems.Tracking(steps=3), quick(1)).export(tmp_path / "a.pt2")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("states", "wrong_states", "period", "excused"),
    [(40, 1, 1, True), (4, 1, 1, False), (400, 10, 1, False), (40, 1, 10, False)],
)
def test_a_tie_at_a_state_that_paths_return_to_counts_once(states, wrong_states, period, excused):
    x = torch.arange(400.0) % states
    cases = [{"step": torch.tensor(k), "x": part[:, None]} for k, part in enumerate(x.split(40))]
    assert export._are_ties(x < wrong_states, cases, period) == excused


@pytest.mark.parametrize(
    "make, method",
    [
        (lambda: problems.Battery(past=4, steps=2), "networks"),
        (lambda: problems.JointOrders(days=2), "actor"),
    ],
    ids=["shared limits", "whole numbers"],
)
def test_the_fast_exporter_suffices(make, method, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "converted", None)
    ds.solve(make(), quick(1, method=method)).export(tmp_path / "policy.onnx")
    assert (tmp_path / "policy.onnx").exists()
