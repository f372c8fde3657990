"""What a run returns at the least: its start, a second opinion, and a policy despite a method that fails."""

import shutil

import pytest
import torch
from support import TINY, points, quick, run, variant

import deepshjb as ds
from deepshjb.methods.table.method import Table
from deepshjb.problems import Inventory, Tracking

POOR = {"method": "actor", "fit_steps": 1, "learning_rate": 1e-7}


def follow(t, x, s):
    return 2.5 * (s - x)


def test_a_rule_that_no_iterate_beats_is_returned():
    problem = Tracking(steps=6)
    solution = ds.solve(problem, quick(1, method="networks", fit_steps=0, paths=32, damping=False), start=follow)
    assert solution.evaluate(4096, policy=follow).difference.mean <= 1e-6


def test_a_returned_rule_is_a_whole_solution(tmp_path, monkeypatch):
    monkeypatch.setattr("deepshjb.methods.actor.imitation._STEPS", 0)
    problem = Tracking(steps=6)
    solution = ds.solve(problem, quick(1, **POOR), start=follow)
    assert "the start is returned" in solution.message
    paths = solution.simulate(256)
    point = solution.at(0, paths.x[:, 0])
    torch.testing.assert_close(point.control, problem.controls.project(follow(0, paths.x[:, 0], paths.s[:, 0])))
    assert float(point.value.mean()) == pytest.approx(solution.reward.mean, rel=0.15)
    assert torch.equal(solution.controller().step(paths.x[:, 0]), point.control)
    solution.save(tmp_path)
    assert torch.equal(ds.load(tmp_path, start=follow).at(0, paths.x[:, 0]).value, point.value)
    for rule, message in ((None, "start=rule"), (lambda t, x, s: s - x, "not the rule")):
        with pytest.raises(ds.RunError, match=message):
            ds.load(tmp_path, start=rule)
    with pytest.raises(ds.RunError, match="your own rule"):
        solution.export(tmp_path / "policy.pt2")


def test_a_solution_that_no_iterate_beats_is_returned_and_stored(tmp_path, monkeypatch):
    monkeypatch.setattr("deepshjb.methods.actor.imitation._STEPS", 0)
    problem = Tracking(steps=6)
    good = ds.solve(problem, quick(4, network=ds.Network(width=16)))
    ds.solve(problem, quick(1, **POOR), start=good).save(tmp_path)
    for found, expected in zip(ds.load(tmp_path).at(0.5, *points(problem)), good.at(0.5, *points(problem))):
        assert torch.equal(found, expected)


def test_resume_needs_no_folder_of_the_start(tmp_path):
    run(tmp_path, "train", *TINY, "run_dir=first")
    run(tmp_path, "train", *TINY, "run_dir=second", "start=first")
    expected = ds.load(tmp_path / "second").reward
    shutil.rmtree(tmp_path / "first")
    for name in ("result.json", "solution.npz", "checkpoint.npz"):
        (tmp_path / "second" / name).unlink()
    run(tmp_path, "resume", "second")
    assert ds.load(tmp_path / "second").reward == expected


def test_the_actor_goes_on_from_a_winner_without_a_bound():
    solution = ds.solve(variant(Inventory, concave=False)(steps=4), ds.Settings(evaluation_paths=512))
    assert solution.tried[0].startswith("a backward sweep") and "behind" not in solution.tried[0]
    assert any(line.startswith("a policy network, from the best policy") for line in solution.tried)


def test_an_unexpected_exception_in_one_method_leaves_the_others(monkeypatch):
    monkeypatch.setattr(Table, "propose", lambda *_: [][0])
    with pytest.warns(UserWarning, match="failed unexpectedly"):
        solution = ds.solve(Inventory(steps=4), quick(3))
    assert "failed" in solution.tried[0] and "IndexError" in solution.tried[0]
    assert solution.gain.mean > 5 * solution.gain.stderr


def test_a_concave_problem_without_a_bound_says_why():
    class Averse(ds.Problem):
        concave = True

        def __init__(self):
            super().__init__(1.0, 3, 1, 1, 0, ds.Box([-5.0], [5.0]), risk=ds.Entropic(0.1))

        def initial_state(self, z):
            return 0 * z

        def factors(self, t, w):
            return w

        def drift(self, t, x, a, s):
            return a

        def running_reward(self, t, x, a, s):
            return -((x - s) ** 2 + a**2).sum(-1)

    assert "no bound, since it would hold for only one threshold" in ds.solve(Averse(), quick(1)).message
