"""The two promises, for what release fc9d5c1 added. `test_released.py` and `test_released_2.py` have the rest.

Only what that release offered is used here, so this file passes against it. Add to it; never loosen it.
"""

import json
import math
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pandas
import pytest
import torch
import yaml
from test_released import Mine, command, keys
from test_released_2 import resumed_for_longer, write_prices

import deepshjb as ds
from deepshjb import problems
from deepshjb.risk import Risk

STORED = Path(__file__).parent / "fixtures" / "format-3"
RUNS = sorted(path.parent.name for path in STORED.glob("*/run.json"))
GALLERY = {
    "plant": ("Plant", {"start_up": 10.0, "least_on": 2, "least_off": 2, "steps": 4}),
    "lost_sales": ("LostSales", {"lead": 1, "shortage": 9.0, "charge": 1.0, "steps": 4}),
    "hydrothermal": ("Hydrothermal", {"regions": 2, "outcomes": 2, "steps": 3}),
    "max_call": ("MaxCall", {"assets": 2, "spot": 90.0, "steps": 3}),
    "fbm_stopping": ("FbmStopping", {"hurst": 0.3, "steps": 4}),
    "rough_put": ("RoughPut", {"hurst": 0.2, "strike": 90.0, "steps": 12}),
    "retirement": ("Retirement", {"tail": 0.1, "steps": 3}),
}
SHORT = {"max_iterations": 1, "evaluation_paths": 256}
FILE = ["data.path=prices.csv", "data.columns=[price]", "data.dayfirst=true"]


class Put(ds.Problem):
    def __init__(self, strike=40.0):
        super().__init__(1.0, 3, state_dim=0, common_dim=1, private_dim=0, controls=None, stopping=True, risk=None)
        self.strike = strike

    def factors(self, t, w):
        return 36 * torch.exp(0.2 * w)

    def stopping_reward(self, t, x, s):
        return (self.strike - s[..., 0]).relu()

    def terminal_reward(self, x, s):
        return (self.strike - s[..., 0]).relu()


class Averse(ds.Problem):
    def __init__(self, risk):
        super().__init__(2.0, 2, 1, 0, 1, ds.Box([-1.0], [1.0]), risk=risk)

    def initial_state(self, z):
        return 0 * z

    def transition(self, t, x, a, s, news):
        return x + a + news.dw_private

    def running_reward(self, t, x, a, s):
        return -a.square().sum(-1)

    def terminal_reward(self, x, s):
        return x[..., 0]


@dataclass(frozen=True)
class Shortfall(Risk):
    def utility(self, surplus):
        return 2 * surplus.clamp(max=0)


def test_a_program_that_stops(tmp_path):
    solution = ds.solve(Put(), ds.Settings(method="table", **SHORT), seed=1, callbacks=(), progress=True)
    x, w = torch.zeros(2, 0), torch.zeros(2, 1, 1)
    assert solution.method == "table" and solution.certificate.is_bound and "<table>" in solution._repr_html_()
    assert torch.equal(solution.stops(t=0.0, x=x, w=w), solution.stops(0.0, x, s=36 + w))
    controller = solution.controller()
    assert controller.step(x, s=36 + w[:, 0]).shape == (2, 0) and controller.stopped.shape == (2,)
    run = solution.simulate(paths=8, seed=2, scenarios=None)
    shapes = [tuple(v.shape) for v in (run.t, run.w, run.s, run.x, run.a, run.rewards, run.reward, run.stopped)]
    assert shapes == [(4,), (8, 4, 1), (8, 4, 1), (8, 4, 0), (8, 3, 0), (8, 4), (8,), (8, 3)]
    assert list(run.to_pandas()) == ["path", "step", "t", "s1", "reward", "stopped"]
    assert 0 < solution.sensitivities("strike", paths=512, seed=1)["strike"].mean <= 1.1
    solution.export(tmp_path / "put.pt2")
    stop = torch.export.load(tmp_path / "put.pt2").module()(torch.tensor(0), torch.zeros(2, 4, 1), run.s[:2])
    assert torch.equal(stop, solution.stops(0.0, x, w))


@pytest.mark.parametrize(
    "risk",
    [ds.CVaR(tail=0.5, weight=0.5, of="total"), ds.Entropic(aversion=1.0), ds.MeanVariance(aversion=1.0), Shortfall()],
    ids=lambda risk: type(risk).__name__,
)
def test_a_program_with_a_risk(risk):
    solution = ds.solve(Averse(risk), ds.Settings(**SHORT))
    tail = solution.tail
    assert tail.worst.mean < tail.mean.mean and 0 < tail.share < 1 and math.isfinite(tail.threshold)
    assert solution.at(1.0, torch.zeros(2, 1), earned=torch.zeros(2)).control.shape == (2, 1)
    assert ds.CVaR(0.1, 0.5, of="terminal").of == "terminal"


def test_a_program_that_asks_questions():
    solution = ds.solve(Mine(), ds.Settings(method="networks", **SHORT))
    other = ds.solve(Mine(), ds.Settings(method="auto", **SHORT), seed=1)
    idle = solution.evaluate(paths=256, seed=1, policy=lambda t, x, s: 0 * x)
    assert idle.difference.mean < 0 < idle.stderr and solution.evaluate(256, policy=other).difference.paths == 256
    assert solution.evaluate(256, problem=Mine()).difference.mean == pytest.approx(0, abs=1e-5)
    run = solution.simulate(4)
    seen = solution.at(0.5, run.x[:, 2], s=run.s).control
    torch.testing.assert_close(seen, run.a[:, 2], atol=1e-3, rtol=0)
    assert solution.evaluate(scenarios=ds.Scenarios(run.s), paths=4).paths == 4


def test_a_program_with_frames_and_time_zones(tmp_path):
    times = pandas.date_range("2023-01-01", periods=300, freq="h")
    frame = pandas.DataFrame({"price": 50 + 10 * torch.arange(300.0).sin().numpy()}, times)
    frame.to_csv(tmp_path / "prices.csv", index_label="time")
    assert ds.read_series(tmp_path / "prices.csv", timezone="Europe/Berlin").shape == (300, 1)
    history = ds.Scenarios.from_history(frame, 4, 6)
    assert history.names == ["price"] and len(history.times) == 300
    solution = ds.solve(problems.Battery(frame, past=6, steps=4), ds.Settings(**SHORT))
    assert solution.at(0.0, [[0.0]], s=frame[:7]).control.shape == (1, 2)
    assert solution.simulate(scenarios=frame).to_pandas()["time"][0] == times[6]
    assert solution.evaluate(scenarios=frame).stderr > 0


def test_the_newer_gallery(tmp_path):
    for config, (name, arguments) in GALLERY.items():
        for problem in (getattr(problems, name)(**arguments), getattr(problems, name)(*arguments.values())):
            assert {key: getattr(problem, key) for key in arguments} == arguments
        shown = yaml.safe_load(command(tmp_path, "check", f"problem={config}", *keys("problem", arguments), "--cfg"))
        assert shown["problem"].items() >= arguments.items()
    assert ds.solve(problems.Hydrothermal(2, 2, 3), ds.Settings(method="cuts", **SHORT)).method == "cuts"


def test_the_newer_flags_and_keys(tmp_path):
    (tmp_path / "rules.py").write_text("def idle(t, x, s):\n    return 0 * x\n")
    command(tmp_path, "train", "problem.steps=4", "solver.method=networks", *keys("solver", SHORT), "run_dir=r")
    words = ["evaluate", "r", "--paths", "256"]
    assert "less the above" in command(tmp_path, *words, "--policy", "rules:idle")
    text = command(tmp_path, *words, "--policy", "r", "problem.cost=0.2", "--sensitivity", "cost")
    assert "less the above" in text and "slope" in text
    write_prices(tmp_path / "prices.csv")
    command(tmp_path, "check", "problem=battery", "problem.past=6", "problem.steps=4", *FILE, "data.timezone=UTC")
    command(tmp_path, "train", "problem=retirement", "problem.steps=2", *keys("solver", SHORT), "run_dir=risk")
    result = json.loads((tmp_path / "risk" / "result.json").read_text())
    numbers = ["threshold", "mean", "mean_stderr", "tail", "tail_stderr", "tail_share"]
    assert all(isinstance(result[key], float) for key in numbers) and isinstance(result["method"], str)


@pytest.fixture
def stored_problems(monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


def test_no_stored_run_is_missing():
    assert len(RUNS) == 11


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_answers_as_it_did(name, stored_problems, tmp_path):
    assert_answers_as_it_did(STORED / name, tmp_path)


def assert_answers_as_it_did(folder, tmp_path):
    """Never regenerate these fixtures: they stand for what users have on disk."""
    expected, solution = json.loads((folder / "answers.json").read_text()), ds.load(folder, trust=True)
    for t, answers in expected["at"].items():
        more = {"earned": answers["earned"]} if "earned" in answers else {}
        for key, values in solution.at(float(t), answers["x"], **expected["path"], **more)._asdict().items():
            wanted = torch.tensor(answers[key])
            torch.testing.assert_close(values, wanted, atol=1e-4 * float(wanted.abs().sum()), rtol=1e-4)
        if "stops" in answers:
            assert solution.stops(float(t), answers["x"], **expected["path"]).tolist() == answers["stops"]
    result, again = json.loads((folder / "result.json").read_text()), solution.evaluate(2048)
    stored = solution.status, solution.message, solution.method, solution.reward.mean, len(solution.history)
    assert stored == tuple(result[key] for key in ("status", "message", "method", "reward", "iterations"))
    assert again.mean == pytest.approx(result["reward"], abs=5 * math.hypot(result["reward_stderr"], again.stderr))
    assert (solution.tail and solution.tail.worst.mean) == result.get("tail")
    solution.save(tmp_path)
    assert ds.load(tmp_path, trust=True).evaluate(64) == solution.evaluate(64)


@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_resumes(name, stored_problems, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "run", ignore=shutil.ignore_patterns("result*", "solution*"))
    (folder / "killed.npz").rename(folder / "checkpoint.npz")
    shutil.copy(STORED / "format3_problems.py", tmp_path)
    killed = ds.load(folder, trust=True)
    command(tmp_path, "resume", "run", "--trust")
    ours, stored = ds.load(folder, trust=True), ds.load(STORED / name, trust=True)
    assert killed.status == "unfinished" and ours.status in ("converged", "max_iterations", "stalled")
    assert len(ours.history) > len(killed.history) and ours.history[: len(killed.history)] == killed.history
    # A resume draws other paths than that release did. With six seeds, the release itself ends up to this far below.
    spread = 0.005 * stored.gain.mean if name == "logarithm" else 0.0
    # The risk run's two iterations end before its threshold has settled, so rounding decides what it earns.
    least = killed.evaluate(2048) if name == "risk" else stored.reward
    assert ours.reward.mean > least.mean - 5 * math.hypot(least.stderr, ours.reward.stderr) - spread


def test_a_killed_risk_run_goes_on_to_beat_its_release(stored_problems, tmp_path):
    ours, stored = resumed_for_longer(STORED / "risk", tmp_path, 5), ds.load(STORED / "risk", trust=True)
    assert ours.reward.mean > stored.reward.mean + 5 * math.hypot(stored.reward.stderr, ours.reward.stderr)
