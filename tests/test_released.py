"""The two promises, for release 3ee257b: its programs keep working, and its stored runs keep opening.

Only what that release offered is used here, so this file passes against it. Add to it; never loosen it.
"""

import json
import shutil
import sys
from pathlib import Path

import forked
import numpy as np
import pytest
import torch
import yaml

import deepshjb as ds
from deepshjb import problems

STORED = Path(__file__).parent / "fixtures" / "format-1"
RUNS = ["gru", "hidden-layers", "logarithm", "own-problem"]
SOLVER = {
    "max_iterations": 2,
    "tolerance": 0.01,
    "target_gap": 1e-9,
    "initial_control": [0.1],
    "damping": False,
    "loss": "differentiated",
    "paths": 128,
    "fit_steps": 3,
    "batch_size": 64,
    "learning_rate": 0.001,
    "evaluation_paths": 200,
    "memory_budget_gb": 0.5,
    "compile": False,
}
NETWORK = {"width": 8, "depth": 3, "time_knots": 3, "state_knots": 4}
MEMORY = {"kind": "bank", "size": 2}
GALLERY = {
    "tracking": ("Tracking", {"dim": 2, "hurst": 0.3, "steps": 4, "cost": 0.2}),
    "ball": ("BallExample", {"steps": 4}),
    "fbm_tracking": ("FbmTracking", {"hurst": 0.3, "steps": 4}),
    "log_cost": ("LogCost", {"dim": 3, "strength": 2.0, "steps": 4}),
    "double_well": ("DoubleWell", {"dim": 2, "steps": 100}),
    "storage": ("Storage", {"hurst": 0.3, "wear": 0.2, "steps": 4}),
    "execution": ("Execution", {"shares": 1e4, "max_rate": 9.0, "liquidity_vol": 0.2, "hurst": 0.2, "steps": 4}),
}


def command(folder, *arguments, code=0):
    done = forked.command(folder, *arguments)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def keys(group, values):
    return [f"{group}.{key}={json.dumps(value)}" for key, value in values.items()]


class Mine(ds.Problem):
    concave = True

    def __init__(self, steps=4):
        controls = ds.Box(low=[-5.0], high=[5.0])
        super().__init__(horizon=1.0, steps=steps, state_dim=1, common_dim=1, private_dim=1, controls=controls)

    def initial_state(self, z):
        return z

    def factors(self, t, w):
        return w + t

    def drift(self, t, x, a, s):
        return a

    def diffusion(self, t, x, s, dw, dw_private):
        return 0.2 * dw + 0.3 * dw_private

    def running_reward(self, t, x, a, s):
        return -((x - s) ** 2 + a**2 / 2).sum(-1)

    def terminal_reward(self, x, s):
        return -(x**2).sum(-1) / 10

    def best_control(self, t, x, p, s):
        return self.controls.project(p)


def test_a_program_that_uses_the_whole_library(tmp_path):
    steps, snapshots = [], []

    class Watch(ds.Callback):
        def on_step(self, step, losses):
            steps.append((step, losses.shape))

        def on_iteration(self, record, solution):
            snapshots.append(solution)

    sizes = {"network": ds.Network(**NETWORK), "memory": ds.Memory(**MEMORY)}
    settings = ds.Settings(**SOLVER, **sizes, device="cpu", dtype="float64")
    assert ds.check(problem=Mine(), settings=settings) is None
    with pytest.warns(RuntimeWarning):
        solution = ds.solve(problem=Mine(), settings=settings, seed=3, callbacks=[Watch()])
    assert steps == [(n, (3,)) for n in range(1, 7)] and [s.status for s in snapshots] == ["unfinished"] * 2
    assert isinstance(solution, ds.Solution) and isinstance(solution.problem, Mine)
    assert (solution.status, solution.seed, solution.settings) == ("max_iterations", 3, settings) and solution.message

    last = solution.history[-1]
    assert (last.iteration, last.step_size, last.paths, last.fit_steps, last.accepted) == (2, 1.0, 128, 3, True)
    assert min(last.seconds, last.reward_stderr, last.change, last.unexplained, -last.reward) > 0
    for reward, paths in ((solution.reward, 200), (solution.evaluate(paths=300, seed=1), 300)):
        assert reward.interval[0] < reward.mean - reward.stderr < reward.interval[1] and reward.paths == paths
    for found in (solution.certificate, solution.certify(paths=64, seed=1)):
        assert found.is_bound and found.gap > found.gap_stderr > 0 and found.paths >= 64
    assert solution.time_step_bias(finer=Mine(8), paths=64, seed=1).paths == 64

    x, w = torch.ones(3, 1), torch.zeros(3, 3, 1)
    value, gradient, psi, control = now = solution.at(t=0.5, x=x, w=w)
    assert now._asdict() == {"value": value, "gradient": gradient, "psi": psi, "control": control}
    assert torch.allclose(control, gradient) and (value.shape, psi.shape) == ((3,), (3, 1))
    controller = solution.controller()
    controller.step(x), controller.step(x, w[:, 0])
    assert controller.time == 0.5 and torch.equal(controller.step(x=x, dw=w[:, 0]), control)
    controller.reset()
    assert controller.time == 0

    solution.save(folder=tmp_path, overwrite=True)
    loaded = ds.load(folder=tmp_path, problem=Mine(), trust=False, device="cpu")
    assert torch.equal(loaded.at(0.5, x, w).value, value) and loaded.history == solution.history


def test_control_sets_errors_and_the_gallery():
    class Own(ds.ControlSet):
        def project(self, a):
            return a.clamp(0, 1)

    sets = [Own(dim=2), ds.Box([0, 0], [1, 1]), ds.Ball(radius=1, dim=2), ds.Simplex(dim=2), ds.Finite(points=[[1, 0]])]
    assert [(s.dim, s.project(a=torch.tensor([2.0, 0.0])).tolist()) for s in sets] == [(2, [1.0, 0.0])] * 5
    assert issubclass(ds.ProblemError, ValueError) and issubclass(ds.SettingsError, ValueError)
    assert issubclass(ds.RunError, RuntimeError) and isinstance(ds.__version__, str)
    for name, arguments in GALLERY.values():
        for problem in (getattr(problems, name)(**arguments), getattr(problems, name)(*arguments.values())):
            assert {key: getattr(problem, key) for key in arguments} == arguments


def test_every_command_flag_and_key(tmp_path):
    everything = [*keys("solver", SOLVER), *keys("network", NETWORK), *keys("memory", MEMORY), "problem.steps=4"]
    command(
        tmp_path, "train", *everything, "seed=1", "device=cpu", "dtype=float32", "checkpoint_seconds=5", "run_dir=r"
    )
    result = json.loads((tmp_path / "r" / "result.json").read_text())
    numbers = ["reward", "reward_stderr", "reward_paths", "iterations", "seconds", "gap", "gap_stderr", "regret"]
    numbers += ["regret_stderr", *(f"{n}_error" for n in ("control", "value", "initial_value", "gradient", "psi"))]
    assert all(isinstance(result[key], int | float) for key in numbers)
    assert result["status"] == "max_iterations" and result["message"]
    common = ["r", "--trust", "--device", "cpu"]
    command(tmp_path, "resume", *common)
    command(tmp_path, "certify", *common, "--paths", "64", "--seed", "1")
    command(tmp_path, "evaluate", *common, "--paths", "64", "--seed", "1", "--refine", "2", "--save", "paths.npz")
    command(tmp_path, "report", *common, "--output", "page.html")
    with np.load(tmp_path / "paths.npz") as saved:
        assert set(saved.files) >= {"t", "w", "s", "x", "a", "reward"}
    assert "<html" in (tmp_path / "page.html").read_text() and ds.__version__ in command(tmp_path, "--version")
    command(tmp_path, "train", "no_such_key=1", code=1)


def test_every_config_group_and_config_flag(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "main.yaml").write_text("seed: 7\n")
    for flags in (
        ["--config-dir", "mine", "--config-name", "main", "--cfg"],
        ["-cd", "mine", "-cn", "main", "--cfg=job"],
    ):
        assert yaml.safe_load(command(tmp_path, "train", *flags))["seed"] == 7
    groups = ["solver=default,paper,bsde", "network=default,large", "memory=bank,gru,none", "+cluster=slurm"]
    assert command(tmp_path, "check", "--multirun", "problem.steps=2", *groups).count("is valid") == 18
    for name, (_, arguments) in GALLERY.items():
        assert "is valid" in command(tmp_path, "check", "-m", f"problem={name}", *keys("problem", arguments))


@pytest.fixture
def stored_problems(monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_answers_as_it_did(name, stored_problems):
    """Never regenerate these fixtures: they stand for what users have on disk."""
    expected, solution = json.loads((STORED / name / "answers.json").read_text()), ds.load(STORED / name, trust=True)
    for t, answers in expected["at"].items():
        for key, values in solution.at(float(t), expected["x"], expected["w"])._asdict().items():
            wanted = torch.tensor(answers[key])
            rounding = 1e-3 if key == "control" else 1e-4  # a search on a flat top is exact only to √ε
            torch.testing.assert_close(values, wanted, atol=1e-4 * float(wanted.abs().max()), rtol=rounding)
    result, again = json.loads((STORED / name / "result.json").read_text()), solution.evaluate(4096)
    stored = solution.status, solution.message, solution.reward.mean, len(solution.history)
    assert stored == (result["status"], result["message"], result["reward"], result["iterations"])
    assert again.mean == pytest.approx(result["reward"], abs=5 * result["reward_stderr"])
    assert solution.certify(64).is_bound == ("gap" in result)


@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_resumes(name, stored_problems, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "run", ignore=shutil.ignore_patterns("result*", "solution*"))
    (folder / "killed.npz").rename(folder / "checkpoint.npz")
    shutil.copy(STORED / "stored_problems.py", tmp_path)
    killed = ds.load(folder, trust=True)
    command(tmp_path, "resume", "run", "--trust")
    ours, stored = ds.load(folder, trust=True), ds.load(STORED / name, trust=True)
    assert json.loads((folder / "run.json").read_text())["version"] == ds.__version__  # and so is its format
    assert killed.status == "unfinished" and ours.status in ("converged", "max_iterations")
    assert len(ours.history) > len(killed.history) and ours.history[: len(killed.history)] == killed.history
    assert ours.reward.mean > stored.reward.mean - 5 * stored.reward.stderr


def test_a_problem_that_uses_newer_names_for_its_own_ends_still_solves(stored_problems):
    solution = ds.solve(__import__("stored_problems").Tanks(), ds.Settings(max_iterations=12, evaluation_paths=2048))
    stored = json.loads((STORED / "own-problem" / "result.json").read_text())
    assert solution.reward.mean > stored["reward"] - 5 * stored["reward_stderr"]


def test_the_result_of_a_problem_that_is_not_concave_may_hold_an_estimated_gain(tmp_path):
    late = "from deepshjb.problems import Tracking\nclass Late(Tracking):\n concave = False\n"
    (tmp_path / "late.py").write_text(late + " def factors(self, t, w): return w.roll(3, 1) * (t > 0.4)\n")
    blind = ["problem._target_=late.Late", "problem.steps=6", "memory=none", "solver.fit_steps=0", "solver.paths=1024"]
    command(tmp_path, "train", *blind, "run_dir=r")
    result = json.loads((tmp_path / "r" / "result.json").read_text())
    assert result["estimated_gain"] >= 0 and result["estimated_gain_stderr"] >= 0 and "gap" not in result
