"""Real processes, really killed."""

import contextlib
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from forked import Started, free_port, on_two_ranks
from support import events, run, wait_for, weights

import deepshjb as ds
from deepshjb.runs import lock

JOB = ["problem=ball", "problem.steps=6", "solver.max_iterations=7", "solver.fit_steps=24", "solver.paths=256"]
JOB += ["solver.evaluation_paths=4096", "solver.method=networks", "run_dir=run"]
EVERY_STEP = "checkpoint_seconds=0"  # so that a run can be killed inside an iteration


def progress(folder):
    """(iterations, gradient steps into the next), by the checkpoint."""
    if not (folder / "checkpoint.npz").exists():
        return -1, 0
    with np.load(folder / "checkpoint.npz") as archive:  # only the header, or polling would take a whole core
        header = json.loads(archive["header"].tobytes())
    return len(header["history"]), header.get("steps_done", 0)


def inside(folder, iterations):
    done, steps = progress(folder)
    return done >= iterations and steps > 0


def outcome(folder):
    result = json.loads((folder / "result.json").read_text())
    del result["seconds"]
    return result, weights(folder), sorted(events(folder))


@contextlib.contextmanager
def started(home, *command):
    with subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    home = tmp_path_factory.mktemp("unbroken")
    run(home, "train", *JOB)
    result = outcome(home / "run")
    assert len(set(result[2])) == len(result[2])
    return result


def test_kill_9_at_many_moments(tmp_path, unbroken):
    folder = tmp_path / "run"
    moments = [folder.exists, lambda: progress(folder)[0] >= 1, lambda: inside(folder, 3), lambda: inside(folder, 5)]
    for i, moment in enumerate([*moments, (folder / "solution.npz").exists]):
        with Started(tmp_path, *(["resume", "run"] if i else ["train", *JOB, EVERY_STEP])) as process:
            wait_for(moment, process)
            process.kill()
        assert not (folder / "result.json").exists()
    run(tmp_path, "resume", "run")
    assert outcome(folder) == unbroken


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_prints_the_command(tmp_path, unbroken, number):
    folder = tmp_path / "run"
    with Started(tmp_path, "train", *JOB, "checkpoint_seconds=1000") as process:
        wait_for(lambda: progress(folder)[0] >= 3, process)
        process.send_signal(signal.SIGSTOP)
        assert "in use" in run(tmp_path, "resume", "run", ok=False).stderr
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        message = process.communicate(timeout=60)[1]
    assert process.poll() == 128 + number and "deepshjb resume run" in message and "Traceback" not in message
    assert ds.load(folder).status == "unfinished"
    run(tmp_path, "resume", "run")
    assert outcome(folder) == unbroken


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, unbroken):
    """A limit on file size fails a write midway, as a full disk does."""
    folder = tmp_path / "run"
    with Started(tmp_path, "train", *JOB) as process:
        wait_for(lambda: progress(folder)[0] >= 2, process)
        process.kill()
    before = (folder / "checkpoint.npz").read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, len(before) // 2))

    assert "cannot write" in run(tmp_path, "resume", "run", ok=False, preexec_fn=limit).stderr
    assert (folder / "checkpoint.npz").read_bytes() == before
    run(tmp_path, "resume", "run")
    assert outcome(folder) == unbroken


def torchrun(*arguments):
    flags = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [sys.executable, "-m", "torch.distributed.run", *flags, "-m", "deepshjb", *arguments]


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_two_ranks_with_one_killed_midway(tmp_path, monkeypatch, unbroken):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    whole.mkdir(), broken.mkdir()
    on_two_ranks(whole, "train", *JOB, "device=cpu")
    with started(broken, *torchrun("train", *JOB, EVERY_STEP, "device=cpu")) as process:
        wait_for(lambda: inside(broken / "run", 3), process)
        ranks = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        os.kill(int(ranks[-1]), signal.SIGKILL)
        process.communicate(timeout=120)
    assert process.returncode and not (broken / "run" / "result.json").exists()
    on_two_ranks(broken, "resume", "run")
    assert outcome(broken / "run") == outcome(whole / "run")
    assert [path.name for path in whole.iterdir()] == ["run"]
    assert weights(whole / "run") != unbroken[1]  # the second rank's paths count
    assert outcome(whole / "run")[0]["regret"] < unbroken[0]["regret"] + 0.1


@pytest.mark.skipif(sys.platform != "linux", reason="uses the loopback's name")
def test_sigterm_under_torchrun_saves_a_run_with_limits(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    job = ["problem=swing", "problem.days=5", "problem.least=9", *JOB[2:], "checkpoint_seconds=1000", "device=cpu"]
    job.append("solver.method=networks")
    with started(tmp_path, *torchrun("train", *job)) as process:
        wait_for(lambda: progress(tmp_path / "run")[0] >= 1, process)
        process.terminate()
        message = process.communicate(timeout=120)[1]
    assert "the checkpoint is saved" in message and "Connection" not in message
    on_two_ranks(tmp_path, "resume", "run")
    assert outcome(tmp_path / "run")[0]["regret"] < 0.1


@pytest.mark.skipif(sys.platform != "linux", reason="uses the loopback's name")
def test_a_table_resumes_exactly_and_two_ranks_agree_with_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    job = ["problem=swing", "problem.days=9", "problem.least=20", "problem.most=41", "device=cpu", "solver.tolerance=0"]
    job += ["solver.method=table", "solver.max_iterations=3"]
    run(tmp_path, "train", *job, "run_dir=whole")
    with Started(tmp_path, "train", *job, "run_dir=run") as process:
        wait_for(lambda: progress(tmp_path / "run")[0] >= 1, process)
        process.kill()
    assert ds.load(tmp_path / "run").status == "unfinished"
    run(tmp_path, "resume", "run")
    assert outcome(tmp_path / "run") == outcome(tmp_path / "whole")
    on_two_ranks(tmp_path, "train", *job, "run_dir=two")
    assert outcome(tmp_path / "two")[0]["reward"] == pytest.approx(outcome(tmp_path / "whole")[0]["reward"], rel=1e-3)


RANKS = """
import torch.distributed as dist
import deepshjb as ds
from deepshjb.methods.table.method import Table
from deepshjb.problems import Swing, Tracking

dist.init_process_group("gloo")
endless = ds.Settings(method="networks", fit_steps=10**7, max_seconds=4, evaluation_paths=32)
assert ds.solve(Tracking(steps=4), endless).status == "max_seconds"

def propose(self, state, turn, usual=Table.propose):
    if dist.get_rank():
        raise MemoryError("only on this rank")
    return usual(self, state, turn)

Table.propose = propose
solution = ds.solve(Swing(3, 4.0, 10.0), ds.Settings(max_iterations=2, evaluation_paths=32))
assert "failed" in solution.tried[0] and solution.method != "table", solution.tried
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses the loopback's name")
def test_on_two_ranks_the_time_ends_an_iteration_and_a_failed_method_drops_out(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    (tmp_path / "ranks.py").write_text(RANKS)
    subprocess.run([*torchrun()[:-2], "ranks.py"], cwd=tmp_path, check=True, timeout=120)


def test_without_flock_a_live_lease_holds_and_a_dead_one_is_reclaimed(tmp_path, monkeypatch):
    for name, value in {"_has_flock": lambda folder: False, "_RENEWAL": 0.02, "_PATIENCE": 1.0}.items():
        monkeypatch.setattr(lock, name, value)
    (tmp_path / lock.LEASE).write_text("another host, killed")
    with lock.locked(tmp_path), pytest.raises(ds.RunError, match="in use"), lock.locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())
