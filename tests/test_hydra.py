"""Hydra's own command line, its launchers and its sweepers."""

import json
import os
import signal
import subprocess
import sys

import pytest
import yaml
from support import COMMAND, TINY, run, wait_for
from test_resume import JOB, progress, started

from deepshjb.cli import main


def config(folder, text):
    (folder / "conf").mkdir()
    (folder / "conf" / "config.yaml").write_text(text)


@pytest.mark.parametrize(
    "words, expected",
    [
        (["--info"], "Hydra"),
        (["--info", "defaults"], "problem/tracking"),
        (["--cfg", "hydra"], "sweeper:"),
        (["-c", "job", "--resolve", "problem.steps=${seed}", "seed=7"], "steps: 7"),
        (["--cfg", "-p", "solver"], "tolerance"),
        (["--cfg", "seed=3"], "seed: 3"),
        (["--hydra-help"], "Hydra"),
    ],
    ids=" ".join,
)
def test_flags_that_show_something(tmp_path, monkeypatch, capsys, words, expected):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *words]) == 0 and expected in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "line, expected", [("deepshjb train problem=sw", "problem=swing"), ("deepshjb ev", "evaluate")]
)
def test_tab_completion(tmp_path, line, expected):
    assert run(tmp_path, "-sc", "query=bash", env=os.environ | {"COMP_LINE": line}).stdout.split() == [expected]


def test_a_files_hydra_block_names_the_folder(tmp_path):
    config(tmp_path, "hydra:\n  run:\n    dir: out/${hydra.job.override_dirname}\n")
    run(tmp_path, "train", *TINY)
    assert (tmp_path / "out" / ",".join(sorted(TINY)) / "result.json").exists()


def test_a_files_hydra_block_asks_for_a_sweep(tmp_path):
    config(tmp_path, "hydra:\n  mode: MULTIRUN\n  sweep:\n    dir: out\n  sweeper:\n    params:\n      seed: 1,2\n")
    run(tmp_path, "train", *TINY)
    assert [yaml.safe_load(path.read_text())["seed"] for path in sorted(tmp_path.glob("out/*/config.yaml"))] == [1, 2]


def test_optuna_maximises_the_reward(tmp_path):
    sweep = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1", "run_dir=out"]
    run(tmp_path, "train", "-m", *sweep, "problem.cost=interval(0.1,1)", *TINY)
    rewards = [json.loads(path.read_text())["reward"] for path in tmp_path.glob("out/*/result.json")]
    assert len(rewards) == 3
    assert yaml.safe_load((tmp_path / "out" / "optimization_results.yaml").read_text())["best_value"] == max(rewards)


def test_a_cluster_job_may_ask_for_a_gpu_that_the_login_node_lacks(tmp_path, monkeypatch):
    """Without sbatch the launcher itself gives up, which is after our checks."""
    config(tmp_path, "defaults:\n  - override hydra/launcher: submitit_slurm\ndevice: cuda\nhydra:\n  mode: MULTIRUN\n")
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "PATH": str(tmp_path)}
    done = subprocess.run([COMMAND, "train", *TINY], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode and "srun" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="finds the job through /proc")
def test_pre_emption_requeues_the_job(tmp_path):
    launcher = ["-m", "hydra/launcher=submitit_local", "solver.max_iterations=8", "solver.tolerance=0"]
    with started(tmp_path, COMMAND, "train", *JOB, *launcher) as process:
        wait_for(lambda: progress(tmp_path / "run" / "0")[0] >= 3, process)
        (controller,) = children(process.pid)
        (job,) = children(controller)
        for number in (signal.SIGTERM, signal.SIGUSR2):
            os.kill(job, number)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 0, errors
    logs = "".join(path.read_text() for path in tmp_path.glob("run/.submitit/*/*.out"))
    assert "Requeued" in logs and json.loads((tmp_path / "run" / "0" / "result.json").read_text())["iterations"] == 8


def children(pid):
    with open(f"/proc/{pid}/task/{pid}/children") as file:
        return [int(word) for word in file.read().split()]


def test_hparams_of_mixed_problems_are_all_listed(tmp_path):
    from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
    from tensorboard.context import RequestContext
    from tensorboard.plugins import base_plugin
    from tensorboard.plugins.hparams.backend_context import Context

    run(tmp_path, "train", "-m", "problem=tracking,storage", *TINY, "run_dir=out")
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(tmp_path / "out")).Reload()
    context, request = (
        Context(base_plugin.TBContext(data_provider=data_provider.MultiplexerDataProvider(runs, ""))),
        RequestContext(),
    )
    found = context.experiment_from_metadata(
        request, "", True, context.hparams_metadata(request, ""), context.hparams_from_data_provider(request, "", None)
    )
    assert {"problem.wear", "problem.cost"} <= {column.name for column in found.hparam_infos}
    assert "result/reward" in {metric.name.tag for metric in found.metric_infos}


def test_a_sweep_that_changes_its_directory_finds_a_relative_file(tmp_path):
    (tmp_path / "prices.csv").write_text("price\n" + "".join(f"{50 + i % 7}\n" for i in range(200)))
    job = ["problem=battery", "problem.steps=3", "problem.past=4", "data.path=prices.csv", "solver.max_iterations=1"]
    run(tmp_path, "train", "-m", *job, "hydra.job.chdir=true", "run_dir=sweep")
    assert (tmp_path / "sweep" / "0" / "result.json").exists()
