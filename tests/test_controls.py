import pytest
import torch
from support import variant

import deepshjb as ds
from deepshjb.controls import cover
from deepshjb.model.argmax import numerical_argmax
from deepshjb.problem import hamiltonian, placed
from deepshjb.problems import Tracking

SETS = [ds.Box([-1, 0, 2], [1, 0.1, 3]), ds.Ball(2.0, 3), ds.Simplex(3), ds.Finite([[0, 0, 1], [1, 2, 0], [-1, 0, 0]])]
F64 = torch.empty(0, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("controls", SETS, ids=lambda c: type(c).__name__)
@pytest.mark.parametrize("size", [0.1, 3.0, 1e4])
def test_projection_is_idempotent_and_nearest(controls, size):
    a = size * normal(5, 40, 3)
    nearest = controls.project(a)
    torch.testing.assert_close(controls.project(nearest), nearest)
    rivals = (a[..., None, :] - cover(controls, 300, a)).norm(dim=-1).amin(-1)
    assert ((a - nearest).norm(dim=-1) <= rivals + 1e-9).all()


def test_simplex_weights_sum_to_one_for_large_inputs():
    weights = ds.Simplex(4).project(1e6 * normal(100, 4).float())
    assert (weights >= 0).all()
    torch.testing.assert_close(weights.sum(-1), torch.ones(100))


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: ds.Box([1.0], [0.0]), "empty"),
        (lambda: ds.Box([0.0], [float("inf")]), "unbounded"),
        (lambda: ds.Box([0.0], [1.0, 2.0]), "one length"),
        (lambda: ds.Ball(-1.0, 2), "empty"),
        (lambda: ds.Simplex(0), "empty"),
        (lambda: ds.Finite([]), "empty"),
    ],
)
def test_bad_sets_are_refused(make, cause):
    with pytest.raises(ds.ProblemError, match=cause):
        make()


def search(controls, reward):
    problem = variant(Tracking, running_reward=lambda self, t, x, a, s: reward(a))(dim=controls.dim)
    problem.controls = controls
    problem, p = placed(problem, F64), normal(200, controls.dim)
    return problem, p, numerical_argmax(problem, p[:, :1], p, p, p)


@pytest.mark.parametrize("controls", [*SETS, ds.Box([-50], [50]), ds.Box([-50] * 3, [50] * 3)], ids=repr)
def test_argmax_of_a_round_quadratic_is_the_projection(controls):
    _, p, found = search(controls, lambda a: -(a**2).sum(-1) / 4)
    torch.testing.assert_close(found, controls.project(2 * p), atol=2e-4, rtol=0)


def test_argmax_of_an_ill_conditioned_quadratic():
    curvature = torch.tensor([[1.0, 2.0, 0.0], [2.0, 30.0, 1.0], [0.0, 1.0, 5.0]], dtype=torch.float64)
    _, p, found = search(ds.Box([-20] * 3, [20] * 3), lambda a: -((a @ curvature) * a).sum(-1) / 2)
    torch.testing.assert_close(found, p @ curvature.inverse(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("dim", [1, 2])
def test_argmax_finds_the_best_of_several_peaks(dim):
    problem, p, found = search(ds.Box([-2] * dim, [2] * dim), lambda a: -((a**2 - 1) ** 2).sum(-1))
    axis = torch.linspace(-2, 2, 4001, dtype=torch.float64)[:, None, None]
    best = (axis * p - (axis**2 - 1) ** 2).amax(0).sum(-1)  # the Hamiltonian separates
    assert (hamiltonian(problem, p[:, :1], p, found, p, p) > best - 1e-4).float().mean() > 0.97
