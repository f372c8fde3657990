import json
import os
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
from support import MY_PROBLEM, TINY, events, run, weights

import deepshjb as ds


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    home = tmp_path_factory.mktemp("cli")
    name = "my run (é), a=1 <i>"
    with patch.dict(os.environ, RENDER="1"):  # see `forked`
        return home / name, run(home, "train", *TINY, "solver=paper", "solver.fit_steps=8", f"run_dir={name}")


def test_train_writes_its_result_and_plain_logs(trained):
    folder, done = trained
    result = json.loads((folder / "result.json").read_text())
    assert {"status", "reward", "reward_stderr", "iterations", "seconds", "gap", "regret"} <= result.keys()
    assert result["reward"] == ds.load(folder).reward.mean
    assert done.stdout.count("unexplained") == 2 and "certified gap" in done.stdout
    assert "\r" not in done.stdout and "\x1b" not in done.stdout and not done.stderr


def test_tensorboard_gets_figures_losses_hyperparameters_and_pictures(trained):
    found = set(events(trained[0]))
    assert {("iteration/reward", 2), ("reference/regret", 1), ("loss/bsde", 16), ("result/gap", 2)} <= found
    assert {"_hparams_/session_start_info", "result/value", "result/policy", "result/paths"} <= dict(found).keys()


def test_evaluate(trained):
    folder = trained[0]
    text = run(folder, "evaluate", ".", "--paths", "5000", "--refine", "2", "--save", "paths.npz").stdout
    assert all(word in text for word in ("policy", "initial control", "reference", "time-step bias", "95%"))
    with np.load(folder / "paths.npz") as paths:
        assert paths["x"].shape == paths["w"].shape == (5000, 7, 1) and paths["a"].shape == (5000, 6, 1)
        running = -((paths["x"] - paths["s"])[:, :-1] ** 2 + 0.1 * paths["a"] ** 2).sum((1, 2)) / 12
        np.testing.assert_allclose(running, paths["reward"], rtol=1e-4)
    assert "exists" in run(folder, "evaluate", ".", "--save", "paths.npz", ok=False).stderr


def test_certify(trained):
    assert "no policy on this time grid" in run(trained[0], "certify", ".").stdout


def test_the_report_stands_alone_and_keeps_text_as_text(trained):
    run(trained[0], "report", ".")
    page = (trained[0] / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 5 and "http://" not in page
    assert "&lt;i&gt;" in page and "<i>" not in page and "certified gap" in page


def test_a_run_is_never_overwritten(trained):
    folder, before = trained[0], weights(trained[0])
    assert "not empty" in run(folder.parent, "train", *TINY, f"run_dir={folder.name}", ok=False).stderr
    assert "already finished" in run(folder, "resume", ".").stdout
    assert weights(folder) == before


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_needs_no_torch(flag):
    command = [sys.executable, "-X", "importtime", "-m", "deepshjb", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "deepshjb" in done.stdout and "torch" not in done.stderr


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_sweep_over_ones_own_problem(tmp_path, launcher):
    (tmp_path / "my_problem.py").write_text(MY_PROBLEM)
    (tmp_path / "conf" / "problem").mkdir(parents=True)
    (tmp_path / "conf" / "problem" / "mine.yaml").write_text("_target_: my_problem.Mine\n")
    run(
        tmp_path,
        "train",
        "--multirun",
        "problem=mine",
        "problem.cost=0.1,1",
        *TINY,
        "solver.max_iterations=1",
        f"hydra/launcher={launcher}",
    )
    cheap, dear = (json.loads(path.read_text()) for path in sorted(tmp_path.glob("runs/*/*/result.json")))
    assert cheap["reward"] > dear["reward"]
    if launcher == "basic":
        job = str(next(tmp_path.glob("runs/*/0")))
        assert "--trust" in run(tmp_path, "certify", job, ok=False).stderr
        assert "not a bound" in run(tmp_path, "certify", job, "--trust", "--paths", "64").stdout


@pytest.mark.parametrize(
    "overrides, words",
    [
        (["sed=1"], ["sed", "'seed'"]),
        (["+solver.max_iteration=3"], ["solver.max_iteration", "'max_iterations'"]),
        (["max_iterations=3"], ["'solver.max_iterations'"]),
        (["problem.hurts=0.3"], ["problem.hurts", "'hurst'"]),
        (["problem=trakcing"], ["problem", "'tracking'"]),
        (["solver.learning_rate=abc"], ["solver.learning_rate", "a number"]),
        (["problem.steps=2.5"], ["problem.steps", "integer"]),
        (["problem.hurst=1.5"], ["problem.hurst", "< 1"]),
        (["problem.hurst=0,3"], ["problem.hurst", "--multirun"]),
        (["problem.steps=0"], ["problem.steps", "from 1"]),
        (["problem.steps=2000000000"], ["problem.steps", "100000"]),
        (["problem.dim=10000", "problem.steps=10000"], ["state_dim", "GB"]),
        (["device=cuda"], ["device", "cpu"]),
        (["device=gpu"], ["device", "cuda"]),
        (["seed"], ["KEY=VALUE"]),
        (["problem._target_=nowhere.Nothing"], ["problem._target_", "nowhere"]),
        (["--multirun", "problem.hurst=0.3,1.5"], ["problem.hurst"]),
    ],
    ids=lambda value: " ".join(value),
)
def test_bad_input_gets_a_short_message_and_leaves_nothing(tmp_path, monkeypatch, overrides, words):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    message = run(tmp_path, "train", *overrides, ok=False).stderr
    assert all(word in message for word in words) and len(message) < 400, message
    assert not list(tmp_path.iterdir())
