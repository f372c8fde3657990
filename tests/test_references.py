"""The references against published numbers, against each other, and against their own simulated policies."""

import cases
import pytest
import torch
from grid_solver import GridSolver
from support import variant

from deepshjb import problems
from deepshjb.model.noise import Stream, draw
from deepshjb.problems._accuracy import reference_for
from deepshjb.problems.tracking_reference import reference as exact_tracking

F64 = torch.empty(0, dtype=torch.float64)


@pytest.mark.parametrize(
    "problem, optimum, slack",
    [
        (problems.Tracking(), -0.251136, 1e-6),
        (problems.FbmTracking(1 / 16), -0.30219, 1e-5),
        (problems.FbmTracking(3 / 4), -0.07175, 1e-5),
        (problems.LogCost(strength=1.0), -4.591, 1e-3),
        (problems.DoubleWell(), -2.178, 3e-3),
    ],
)
def test_known_optima(problem, optimum, slack):
    assert reference_for(problem).optimum == pytest.approx(optimum, abs=slack)


@pytest.mark.parametrize(
    "problem",
    [
        problems.Tracking(dim=2, steps=10),
        problems.Execution(liquidity_vol=0.0, steps=20),
        problems.Storage(0.5, steps=16),
        problems.LogCost(dim=5, strength=10.0, steps=8),
        problems.BallExample(steps=200),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_the_reference_policy_earns_its_value(problem):
    reference, noise = reference_for(problem), draw(problem, 8000, Stream(F64, 0))
    paths, oracle = reference.play(noise), reference.along(noise.dw)
    for k in (0, problem.steps // 2):
        excess = paths.rewards(reference.model)[k:].sum(0) - oracle(k, paths.x[k], paths.s[k]).value
        assert abs(excess.mean()) < 4 * excess.std() / 8000**0.5


@pytest.mark.parametrize("iterate", [None, 0, 1, 2])
def test_the_recursion_and_the_grid_agree(iterate):
    problem = variant(problems.Tracking, factors=lambda self, t, w: w)(hurst=0.5, steps=8)
    exact, grid = exact_tracking(problem, iterate), GridSolver(problem, -8.0, 8.0, iterate=iterate)
    noise = draw(problem, 50, Stream(F64, 0))
    for k in (0, 5):
        for ours, theirs in zip(*(reference.along(noise.dw)(k, noise.z / 2, None) for reference in (exact, grid))):
            torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=2e-3)


def test_exact_iterates_improve_at_every_point():
    problem = cases.Delayed(steps=10)
    model, noise = problem.reference().coefficients, draw(problem, 200, Stream(F64, 0))
    iterates = [type(problem.reference())(problem, model, n).along(noise.dw)(4, noise.z, None).value for n in range(4)]
    assert (torch.stack(iterates).diff(dim=0) >= -1e-12).all()
