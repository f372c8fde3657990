import pytest
import torch
from support import points, quick

import deepshjb as ds
from deepshjb.memory.bank import Bank
from deepshjb.model.noise import Stream, draw, path_of
from deepshjb.problems import Tracking
from deepshjb.simulation.policy import play
from deepshjb.solution.solution import policy_of


@pytest.fixture(scope="module", params=["bank", "gru", "none"])
def solution(request):
    return ds.solve(
        Tracking(dim=2, steps=8), quick(2, damping=False, fit_steps=8, memory=ds.Memory(kind=request.param))
    )


def test_the_future_changes_nothing(solution):
    (x, w), (_, other) = points(solution.problem), points(solution.problem, seed=1)
    for k in range(9):
        changed = torch.cat([w[:, : k + 1], other[:, k + 1 :]], 1)
        answers = [solution.at(k / 8, x, path) for path in (w, changed, w[:, : k + 1])]
        assert all(torch.equal(u, v) for answer in answers[1:] for u, v in zip(answers[0], answer))
    assert not torch.equal(solution.at(0.5, x, w).control, solution.at(0.5, x, other).control)


def test_at_and_the_controller_agree_with_the_simulation(solution):
    """`at` cannot see the future, so this shows that the simulated policy does not either."""
    noise = draw(solution.problem, 16, Stream(torch.empty(0), 0))
    paths, w, controller = play(policy_of(solution), noise).paths, path_of(noise.dw), solution.controller()
    for k in range(8):
        online = controller.step(paths.x[k], noise.dw[k - 1] if k else None)
        torch.testing.assert_close(solution.at(k / 8, paths.x[k], w).control, paths.a[k], atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(online, paths.a[k], atol=1e-3, rtol=1e-3)
    with pytest.raises(ValueError, match="reset"):
        controller.step(paths.x[8], noise.dw[7])


@pytest.mark.parametrize("steps", [30, 450])
def test_the_bank_is_the_same_by_matrix_fft_and_sum(steps):
    bank, stream = Bank(steps, 1 / steps, 2, 3, 5), Stream(torch.empty(0, dtype=torch.float64), 0)
    dw, s = stream.normal(steps, 4, 2), stream.normal(steps, 4, 3)
    for k in (0, 1, steps - 1):
        torch.testing.assert_close(bank(dw, s)[k], bank.at(torch.tensor([k]), dw, s)[0])


def test_shapes_dtypes_and_bounds(tracking):
    x, w = points(tracking.problem)
    now = tracking.at(0.25, 1e3 * x.double().requires_grad_(), w.numpy())
    assert [tuple(v.shape) for v in now] == [(16,), (16, 1), (16, 1), (16, 1)]
    assert all(v.dtype == torch.float64 and not v.requires_grad for v in now)
    assert now.control.abs().max() == 50


def test_bad_queries_are_explained(tracking):
    x, w = points(tracking.problem)
    for arguments, message in [
        ((0.26, x, w), "grid"),
        ((2.0, x, w), "grid"),
        ((0.5, x[:, 0], w), "x: expected shape"),
        ((0.5, x, w[:, :8]), "at least 9"),
        ((0.5, x), "found None"),
        ((0.5, x, w + 1), "starts at"),
        ((0.5, x / 0, w), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            tracking.at(*arguments)


def test_the_standard_error_is_the_spread_of_the_mean(tracking):
    estimates = [tracking.evaluate(paths=500, seed=seed) for seed in range(60)]
    spread = torch.tensor([estimate.mean for estimate in estimates]).std()
    assert spread == pytest.approx(estimates[0].stderr, rel=0.35)
