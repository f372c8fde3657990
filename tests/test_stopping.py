"""Stopping, against a binomial tree and published values."""

import choice_cases
import onnxruntime
import pytest
import store_cases
import torch
from support import afresh, points, quick, run, variant

import deepshjb as ds
from deepshjb import problems
from deepshjb.model.noise import Stream
from deepshjb.solution.solution import policy_of

PUT = choice_cases.Put(steps=10)


@pytest.fixture(scope="module")
def put():
    return ds.solve(PUT, ds.Settings(max_iterations=1))


def test_the_put_against_a_tree(put):
    assert put.reward.mean == pytest.approx(PUT.best(), rel=2e-3) and put.certificate.is_bound
    assert put.certificate.gap < 0.005 * put.reward.mean


def test_a_price_that_is_a_state_with_private_noise():
    solution = ds.solve(choice_cases.Put(in_state=True, steps=10), ds.Settings(max_iterations=1))
    assert solution.reward.mean == pytest.approx(PUT.best(), rel=2e-3)
    assert solution.at(0.5, [[-0.5]]).gradient.item() == pytest.approx(-36 * torch.e ** (-0.5 - 0.03), rel=1e-4)


def test_memory_pays_only_where_there_is_some():
    plain, rough = (ds.solve(problems.FbmStopping(h, 20), quick(1)) for h in (0.5, 0.1))
    assert abs(plain.reward.mean) < 0.01 and plain.certificate.gap < 0.02
    assert rough.reward.mean > 0.5 and rough.certificate.gap < 0.06 * rough.reward.mean


def test_few_paths_beyond_a_knot_do_not_wreck_the_fit():
    """Early on, a smooth path's whole memory is two numbers, so many hinges are nearly the same."""

    class Judge(ds.Callback):
        def on_iteration(self, record, solution):
            raise StopIteration(record)  # the certificate would take ten times as long

    with pytest.raises(StopIteration) as first:
        ds.solve(problems.FbmStopping(0.9), seed=0, callbacks=[Judge()])
    assert first.value.value.reward == pytest.approx(0.337, abs=0.006) and first.value.value.reward_stderr < 0.003


@pytest.mark.parametrize("damage", [0.1, 1.0, None])
def test_the_bound_holds_for_barely_trained_and_damaged_policies(damage):
    solution, stream = afresh(ds.solve(PUT, quick(1, paths=1024 if damage else 32))), Stream(torch.empty(0), 0)
    for stage in policy_of(solution).stages if damage else ():
        stage.weights.add_(damage * stream.normal(*stage.weights.shape))
    reward, certificate = solution.evaluate(20_000), solution.certify(512)
    assert (
        reward.mean + certificate.gap + 3 * (reward.stderr + certificate.gap_stderr) > PUT.best() > reward.mean + 0.005
    )


def test_stops_the_controller_a_saved_copy_and_the_export_agree(put, tmp_path):
    put.save(tmp_path), put.export(tmp_path / "put.onnx"), put.export(tmp_path / "put.pt2")
    again, controller, (x, w) = ds.load(tmp_path, PUT), put.controller(), points(PUT, 64)
    session, so_far = onnxruntime.InferenceSession(tmp_path / "put.onnx"), torch.zeros(64, dtype=torch.bool)
    for k in range(10):
        assert controller.step(x, w[:, k] - w[:, k - 1] if k else None).shape == (64, 0)
        so_far |= (stops := again.stops(k / 10, x, w))
        inputs = {"step": torch.tensor(k), "w": w, "s": PUT.factors(torch.linspace(0, 1, 11)[:, None], w)}
        assert torch.equal(controller.stopped, so_far)
        assert session.run(["stop"], {name: v.numpy() for name, v in inputs.items()})[0].tolist() == stops.tolist()
    assert 10 < so_far.sum() < 60 and not put.stops(1.0, x, w).any()


def test_stopping_beside_controls_and_limits():
    """Stopping sells the store for 30 and its content. That is never wise at the start, and always at the end."""

    class Sale(store_cases.SmallStore):
        def __init__(self):
            ds.Problem.__init__(self, 12.0, 12, 1, 1, 0, ds.Box([-1.0], [1.0]), stopping=True)

        def stopping_reward(self, t, x, s):
            return torch.where(t > 2.5, 30 + x * s, -torch.inf)[..., 0]

    # The price rises until t = 3: buy one at each of t = 0, 1 and 2, and stop then.
    best = 30 + sum(10 * (torch.sin(torch.tensor(1.5)) - torch.sin(torch.tensor(k / 2))) for k in range(3))
    solution = ds.solve(Sale(), quick(2))
    assert solution.reward.mean >= float(best) - 0.05 - 3 * solution.reward.stderr
    w = torch.zeros(1, 13, 1)
    assert not solution.stops(0.0, [[0.0]], w) and solution.stops(11.0, [[3.0]], w)


def test_stopping_on_scenarios():
    class Peak(ds.Problem):
        def stopping_reward(self, t, x, s):
            return s[..., 0]

    rows = torch.tensor([0.0, 1, 3, 2, 0]) + 0.1 * Stream(torch.empty(0), 0).normal(400, 5)
    solution = ds.solve(Peak(4.0, 4, 0, 0, 0, None, ds.Scenarios(rows), stopping=True), quick(1))
    assert solution.reward.mean == pytest.approx(3, abs=0.05) and solution.certificate.foresight


def test_the_command_trains_evaluates_and_draws_the_boundary(tmp_path):
    run(tmp_path, "train", "problem=max_call", "problem.assets=2", "solver.max_iterations=1", "run_dir=r")
    assert "policy" in run(tmp_path, "evaluate", "r", "--paths", "256", "--save", "steps.csv").stdout
    run(tmp_path, "report", "r")
    assert "Where the policy stops" in (tmp_path / "r" / "report.html").read_text()
    assert ds.load(tmp_path / "r").reward.mean == pytest.approx(13.902, rel=0.005)


def test_mistakes_are_named():
    with pytest.raises(ds.ProblemError, match="stopping_reward: expected finite values, or -inf"):
        ds.check(variant(problems.MaxCall, stopping_reward=lambda self, t, x, s: (s[..., 0] - 100).log())())
    with pytest.raises(ds.ProblemError, match="controls must be a ControlSet"):
        ds.Problem(1.0, 2, 1, 1, 0, None)
