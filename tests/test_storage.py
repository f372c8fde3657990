import json
import shutil
import sys

import numpy as np
import pytest
import torch
from support import MY_PROBLEM, ROOT, points, quick, run

import deepshjb as ds
from deepshjb.problems import Tracking

FIXTURE = ROOT / "tests" / "fixtures" / "format-1"


@pytest.fixture
def saved(tracking, tmp_path):
    tracking.save(tmp_path / "first")
    return (tmp_path / "first").rename(tmp_path / "moved é")


def edit(folder, change):
    manifest = json.loads((folder / "run.json").read_text())
    change(manifest)
    (folder / "run.json").write_text(json.dumps(manifest))


def same(one, other):
    x, w = points(one.problem)
    return all(torch.equal(u, v) for u, v in zip(one.at(0.5, x, w), other.at(0.5, x, w)))


def test_round_trip(tracking, saved):
    for loaded in (ds.load(saved), ds.load(saved, problem=Tracking(steps=16))):
        assert same(loaded, tracking) and loaded.evaluate(100) == tracking.evaluate(100)
        for name in ("status", "message", "history", "reward", "certificate", "settings"):
            assert getattr(loaded, name) == getattr(tracking, name)


def test_round_trip_of_a_gru_in_float64(tmp_path):
    solution = ds.solve(Tracking(steps=4), quick(1, dtype="float64", damping=False, memory=ds.Memory(kind="gru")))
    solution.save(tmp_path)
    assert same(ds.load(tmp_path), solution)


def test_a_run_that_asked_for_cuda_loads_on_the_cpu(tracking, saved):
    edit(saved, lambda manifest: manifest["settings"].update(device="cuda"))
    assert same(ds.load(saved), tracking)


def test_save_does_not_overwrite_unasked(tracking, saved):
    tracking.save(saved)
    other = ds.solve(Tracking(steps=16), quick(1))
    with pytest.raises(ds.RunError, match="overwrite=True"):
        other.save(saved)
    assert same(ds.load(saved), tracking)
    other.save(saved, overwrite=True)
    assert same(ds.load(saved), other)


@pytest.mark.parametrize("name", ["run.json", "solution.npz"])
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file_is_named(saved, name, share):
    data = (saved / name).read_bytes()
    (saved / name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(ds.RunError, match=f"{name} is truncated"):
        ds.load(saved)


def test_a_newer_format_is_refused(saved):
    edit(saved, lambda manifest: manifest.update(format=manifest["format"] + 1))
    with pytest.raises(ds.RunError, match="Upgrade"):
        ds.load(saved)


@pytest.mark.parametrize(
    "arguments, cause",
    [({"steps": 20}, "steps = 16, found 20"), ({"hurst": 0.11}, "factors"), ({"cost": 0.11}, "running_reward")],
)
def test_another_problem_is_refused(saved, arguments, cause):
    with pytest.raises(ds.ProblemError, match=cause):
        ds.load(saved, problem=Tracking(**{"steps": 16, **arguments}))


def test_nothing_is_unpickled(saved):
    class Bomb:
        def __reduce__(self):
            return open, (str(saved / "exploded"), "w")

    np.savez(saved / "solution.npz", header=np.array([Bomb()], dtype=object))
    with pytest.raises(ds.RunError):
        ds.load(saved)
    assert not (saved / "exploded").exists()


def test_a_users_module_is_imported_only_on_trust(tmp_path, monkeypatch):
    (tmp_path / "stored_problem.py").write_text(MY_PROBLEM)
    monkeypatch.syspath_prepend(tmp_path)
    solution = ds.solve(__import__("stored_problem").Mine(level=0.3), quick(1))
    solution.save(tmp_path / "run")
    del sys.modules["stored_problem"]
    with pytest.raises(ds.RunError, match="trust=True"):
        ds.load(tmp_path / "run")
    assert "stored_problem" not in sys.modules
    assert same(ds.load(tmp_path / "run", trust=True), solution)


def test_a_stored_run_of_format_1_gives_its_stored_answers():
    """Never regenerate this fixture: it stands for what users have on disk."""
    expected, solution = json.loads((FIXTURE / "answers.json").read_text()), ds.load(FIXTURE / "finished")
    now = solution.at(expected["t"], expected["x"], expected["w"])
    for name, values in now._asdict().items():
        torch.testing.assert_close(values, torch.tensor(expected[name]), atol=1e-4, rtol=1e-4)
    assert solution.status == "max_iterations" and len(solution.history) == 3


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(FIXTURE / "finished", tmp_path / "run", ignore=shutil.ignore_patterns("result*", "sol*"))
    shutil.copy(FIXTURE / "checkpoint-inside-iteration-2.npz", folder / "checkpoint.npz")
    assert ds.load(folder).status == "unfinished"
    run(tmp_path, "resume", "run")
    ours, stored = ds.load(folder), ds.load(FIXTURE / "finished")
    assert len(ours.history) == 3 and ours.history[0] == stored.history[0]
    assert ours.reward.mean == pytest.approx(stored.reward.mean, abs=4 * stored.reward.stderr)
