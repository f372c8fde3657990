"""The policy network."""

import shutil

import pytest
import torch
import trap_cases
from support import events, quick, run, weights

import deepshjb as ds
from deepshjb import problems


@pytest.fixture(scope="module")
def regulator():
    problem = trap_cases.Regulator(8, steps=5)
    return problem, ds.solve(problem, quick(6, method="actor"))


def test_it_finds_the_optimum_on_turned_axes_with_loose_bounds(regulator):
    problem, solution = regulator
    found = trap_cases.judge(solution, problem, 1024)
    assert found["regret"] < 0.005 and found["errors_off"] < 4 and not found["false_bound"]


def test_its_value_and_gradient(regulator):
    problem, solution = regulator
    x = solution.simulate(256).x[:, 2]
    point, y = solution.at(2, x), x.double() @ problem.turn
    true = -(y.square() @ problem.curvature[2]) - 0.25 * torch.stack(problem.curvature[3:]).sum()
    assert (point.value - true).norm() < 0.1 * true.norm()
    slope = -2 * (problem.curvature[3] * ((x + point.control).double() @ problem.turn)) @ problem.turn.T
    assert (point.gradient - slope).norm() < 0.25 * slope.norm()


def test_limits_hold_and_an_export_agrees(tmp_path):
    solution = ds.solve(problems.SupplyChain(steps=24), quick(2, method="actor"))
    paths = solution.simulate(64)
    assert solution.problem.constraints(None, paths.x[:, :-1], paths.a, None).min() > -1e-4
    assert solution.gain.mean > 3 * solution.gain.stderr
    solution.export(tmp_path / "policy.pt2")
    graph = torch.export.load(tmp_path / "policy.pt2").module()
    torch.testing.assert_close(graph.forward(step=torch.tensor(7), x=paths.x[:, 7]), paths.a[:, 7], atol=1e-3, rtol=0)
    assert graph.forward(step=torch.tensor(24), x=paths.x[:, 7]).isnan().all()


@pytest.mark.parametrize(
    "more", [["problem=supply_chain", "problem.steps=4"], ["problem=growth"]], ids=["finite", "forever"]
)
def test_it_logs_its_loss_and_resumes_exactly(tmp_path, monkeypatch, more):
    from deepshjb.cli import main
    from deepshjb.runs import training

    job = ["solver.method=actor", "solver.fit_steps=6", *more]
    job += ["solver.max_iterations=2", "solver.evaluation_paths=64", "run_dir=whole"]
    write = training.write_archive

    def keeping(path, header, tensors):
        write(path, header, tensors)
        if len(header["history"]) == 1:
            shutil.copytree(path.parent, tmp_path / "run", dirs_exist_ok=True)

    monkeypatch.setattr(training, "write_archive", keeping)
    monkeypatch.chdir(tmp_path)
    main(["train", *job])
    run(tmp_path, "resume", "run")
    assert weights(tmp_path / "run") == weights(tmp_path / "whole")
    assert [step for tag, step in events(tmp_path / "run") if tag == "loss/policy"] == list(range(1, 13))
