"""The two promises, for what release 3390f3b added. `test_released.py` has the rest.

Only what that release offered is used here, so this file passes against it. Add to it; never loosen it.
"""

import json
import math
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from test_released import command, keys

import deepshjb as ds
from deepshjb import problems

STORED = Path(__file__).parent / "fixtures" / "format-2"
RUNS = ["limits", "lookahead", "scenarios", "survey", "transition"]
GALLERY = {
    "swing": ("Swing", {"days": 3, "least": 4.0, "most": 10.0, "steps": 4}),
    "gas": ("Gas", {"capacity": 100.0, "steps": 4}),
    "inventory": ("Inventory", {"holding": 2.0, "shortage": 9.0, "steps": 3}),
    "valley": ("Valley", {"reservoirs": 1, "hurst": 0.3, "inflow_vol": 0.1, "price_vol": 0.2, "steps": 12}),
    "hedge": ("Hedge", {"payoff": "lookback", "steps": 4}),
    "merton": ("Merton", {"aversion": 3.0, "correlation": 0.1, "steps": 4}),
}
BATTERY = {"power": 2.0, "capacity": 3.0, "efficiency": 0.8, "row_hours": 0.5, "past": 6, "steps": 4}
READING = {
    "encoding": "utf-8",
    "separator": ";",
    "decimal": ",",
    "dayfirst": True,
    "time": "when",
    "last_row": 401,
    "missing": "previous",
    "gaps": "interpolate",
    "duplicates": "first",
}


def write_prices(path):
    prices = (50 + 10 * np.sin(np.arange(400)) + np.random.default_rng(0).normal(size=400)).round(2)
    rows = [f"{1 + i // 24:02}.01.2023 {i % 24:02}:00;a;{str(v).replace('.', ',')}" for i, v in enumerate(prices)]
    path.write_text("\n".join(["when;zone;price", *rows]) + "\n")
    return prices.tolist()


class Store(ds.Problem):
    concave = True
    state_names, control_names, factor_names = ["level"], ["flow"], ["price"]

    def __init__(self, scenarios):
        super().__init__(4.0, 4, 1, 0, 1, ds.Box([-1.0], [1.0]), scenarios=scenarios)

    def initial_state(self, z):
        return 1 + 0 * z

    def transition(self, t, x, a, s, news):
        return x + a + 0 * (news.s + news.dw_private + news.dw.sum(-1, keepdim=True))

    def running_reward(self, t, x, a, s):
        return -(a * s).sum(-1)

    def constraints(self, t, x, a, s):
        return torch.cat([x + a, 2 - x - a], -1)


def test_a_program_that_goes_from_a_file_to_an_export(tmp_path):
    prices = write_prices(tmp_path / "prices.csv")
    series = ds.read_series(path=tmp_path / "prices.csv", columns=["price"], sheet=None, where={"zone": "a"}, **READING)
    assert series.dtype == torch.float64 and series[:, 0].tolist() == prices and issubclass(ds.DataError, ValueError)
    history = ds.Scenarios.from_history(series=series, steps=4, past=6, stride=2)
    others = ds.Scenarios(array=series[:396].view(36, 11, 1), past=6)
    assert (len(history), history.steps, history.past, history.factors, len(others)) == (195, 4, 6, 1, 36)

    solution = ds.solve(Store(history), ds.Settings(max_iterations=3, max_seconds=600.0, evaluation_paths=64))
    assert solution.problem.scenarios.steps == 4 and solution.reward.uncertain in (True, False)
    assert solution.gain.stderr >= 0 and solution.training_reward.mean > 0 and solution.certificate.foresight
    assert solution.evaluate(paths=36, seed=1, scenarios=others).paths == 36

    x, rows = torch.ones(1, 1), series[None, :11]
    controller = solution.controller(past=rows[:, :6])
    assert torch.equal(controller.step(x, s=rows[:, 6]), solution.at(0.0, x, s=rows).control)
    controller.reset(past=rows[:, :6])
    solution.export(path=tmp_path / "policy.pt2")
    control = torch.export.load(tmp_path / "policy.pt2").module()(torch.tensor(0), x, rows.float())
    torch.testing.assert_close(control, controller.step(x, s=rows[:, 6]), atol=2e-4, rtol=0)


def test_the_newer_gallery(tmp_path):
    for name, arguments in GALLERY.values():
        for problem in (getattr(problems, name)(**arguments), getattr(problems, name)(*arguments.values())):
            assert {key: getattr(problem, key) for key in arguments} == arguments
    for problem in (problems.Battery(data=None, **BATTERY), problems.Battery(None, *BATTERY.values())):
        assert {key: getattr(problem, key) for key in BATTERY} == BATTERY
    for name, (_, arguments) in (GALLERY | {"battery": (None, BATTERY)}).items():
        shown = yaml.safe_load(command(tmp_path, "check", f"problem={name}", *keys("problem", arguments), "--cfg"))
        assert shown["problem"].items() >= arguments.items()


def test_the_newer_commands_flags_and_keys(tmp_path):
    write_prices(tmp_path / "prices.csv")
    data = ["data.path=prices.csv", "data.columns=[price]", "data.sheet=null", "data.where={zone:a}"]
    data += [*keys("data", READING), *keys("problem", BATTERY)]
    command(
        tmp_path,
        "train",
        "-r",
        "problem=battery",
        *data,
        "solver.max_iterations=2",
        "solver.max_seconds=600",
        "run_dir=r",
    )
    result = json.loads((tmp_path / "r" / "result.json").read_text())
    numbers = ["gain", "gain_stderr", "training_reward", "training_reward_stderr", "gap", "gap_share"]
    assert all(isinstance(result[key], float) for key in numbers)
    assert len(result["best_constant"]) == 2 and result["reward_uncertain"] in (True, False)
    command(tmp_path, "evaluate", "r", "--data", "prices.csv", "data.missing=drop", "--save", "steps.csv")
    assert (tmp_path / "steps.csv").read_text("utf-8-sig").startswith("path,step,time,t,price,stored energy,charge,")
    command(tmp_path, "export", "r", "--trust", "-o", "policy.pt2")
    assert (tmp_path / "policy.pt2").exists()
    (tmp_path / "mine").mkdir()
    assert "width" in command(tmp_path, "train", "-cp", "mine", "-c", "all", "--resolve", "-p", "network")
    assert "sweeper" in command(tmp_path, "check", "--config-path", "mine", "--cfg", "hydra", "--package", "hydra")
    for flags in (["--info", "defaults"], ["-i"], ["--hydra-help"], ["--shell-completion", "install=bash"]):
        assert command(tmp_path, "train", "--run", *flags)


@pytest.fixture
def stored_problems(monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_answers_as_it_did(name, stored_problems):
    """Never regenerate these fixtures: they stand for what users have on disk."""
    expected, solution = json.loads((STORED / name / "answers.json").read_text()), ds.load(STORED / name, trust=True)
    for t, answers in expected["at"].items():
        for key, values in solution.at(float(t), answers["x"], **expected["path"])._asdict().items():
            wanted = torch.tensor(answers[key])
            torch.testing.assert_close(values, wanted, atol=1e-4 * float(wanted.abs().sum()), rtol=1e-4)
    result, again = json.loads((STORED / name / "result.json").read_text()), solution.evaluate(4096)
    stored = solution.status, solution.message, solution.reward.mean, solution.gain.mean, len(solution.history)
    assert stored == tuple(result[key] for key in ("status", "message", "reward", "gain", "iterations"))
    # The two means are on different paths, so their difference has both errors.
    assert again.mean == pytest.approx(result["reward"], abs=5 * math.hypot(result["reward_stderr"], again.stderr))
    assert solution.certify(64).is_bound == ("gap" in result)


def test_a_surveys_table_is_still_saved_and_exported(stored_problems, tmp_path):
    solution = ds.load(STORED / "survey", trust=True)
    solution.save(tmp_path)
    assert ds.load(tmp_path, trust=True).evaluate(64) == solution.evaluate(64)
    solution.export(tmp_path / "policy.pt2")
    x = torch.linspace(-2, 2, 5)[:, None]
    control = torch.export.load(tmp_path / "policy.pt2").module()(torch.tensor(0), x)
    torch.testing.assert_close(control, solution.at(0.0, x).control)


@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_resumes(name, stored_problems, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "run", ignore=shutil.ignore_patterns("result*", "solution*"))
    (folder / "killed.npz").rename(folder / "checkpoint.npz")
    shutil.copy(STORED / "format2_problems.py", tmp_path)
    killed = ds.load(folder, trust=True)
    command(tmp_path, "resume", "run", "--trust")
    ours, stored = ds.load(folder, trust=True), ds.load(STORED / name, trust=True)
    assert killed.status == "unfinished" and ours.status in ("converged", "max_iterations", "stalled")
    assert len(ours.history) > len(killed.history) and ours.history[: len(killed.history)] == killed.history
    # That run first earns anything in its last iteration, and with another CPU's rounding its own release does not.
    behind = ours.evaluate(2048, policy=killed if name == "lookahead" else stored).difference  # on the same paths
    assert behind.mean < 5 * stored.reward.stderr


def resumed_for_longer(stored, tmp_path, iterations):
    """A killed run, as if it had been started with so many iterations."""
    folder = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("result*", "solution*"))
    (folder / "killed.npz").rename(folder / "checkpoint.npz")
    for module in stored.parent.glob("*_problems.py"):
        shutil.copy(module, tmp_path)
    for path in (folder / "run.json", folder / "config.yaml"):
        path.write_text(re.sub(r'(max_iterations"?: )\d+', rf"\g<1>{iterations}", path.read_text()))
    command(tmp_path, "resume", "run", "--trust")
    return ds.load(folder, trust=True)


def test_a_killed_lookahead_goes_on_to_the_best_plan(stored_problems, tmp_path):
    ours, mean_prices = resumed_for_longer(STORED / "lookahead", tmp_path, 40), 5 - 2 * np.cos(np.arange(6))
    assert ours.reward.mean > mean_prices @ [-1, -1, 0, 1, 1, 0] - 0.01 - 5 * ours.reward.stderr
