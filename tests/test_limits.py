"""Hard limits: the projection's invariants, and solves against independent answers."""

import itertools

import limit_cases
import pytest
import torch
from judging import reference_of, regret
from support import quick, variant

import deepshjb as ds
from deepshjb.model import Model
from deepshjb.model.noise import Stream, path_of
from deepshjb.numerics.polyhedron import nearest
from deepshjb.problem import placed
from deepshjb.problems import Gas, Swing, Valley
from deepshjb.simulation.policy import play
from deepshjb.solution.solution import policy_of

SETS = [ds.Box([-1.0, 0.0, -2.0], [1.0, 3.0, 2.0]), ds.Ball(1.5, 3), ds.Simplex(3)]


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def loss(solution, paths=512):
    return regret(policy_of(solution), reference_of(solution.problem), paths)["regret"]


def own_paths(solution, count=256):
    policy = policy_of(solution)
    return play(policy, policy.model.draw(count, Stream(policy.like, "test"))).paths


class Budget(ds.Problem):
    """Follow a target with several controls, whose sum is at most 1 and whose first is at most the state."""

    concave = True

    def __init__(self, controls):
        super().__init__(1.0, 3, 1, 1, 0, controls)

    def initial_state(self, z):
        return 0.1 + z.sigmoid()

    def factors(self, t, w):
        return w

    def drift(self, t, x, a, s):
        return 0 * x

    def running_reward(self, t, x, a, s):
        return -((a - 0.6 - s * a.new_tensor([0.3, -0.3, 0.0])) ** 2).sum(-1)

    def constraints(self, t, x, a, s):
        return torch.cat([1 - a.sum(-1, keepdim=True), x - a[..., :1]], -1)


@pytest.mark.parametrize("seed", range(3))
def test_the_nearest_point_is_the_best_of_all_faces(seed):
    point, rows, offsets = 3 * normal(seed, 64, 3), normal(seed + 10, 64, 5, 3), normal(seed + 20, 64, 5).abs()
    best = torch.full((64,), torch.inf, dtype=torch.float64)
    for face in (list(c) for n in range(4) for c in itertools.combinations(range(5), n)):
        slack = rows[:, face] @ point[..., None] + offsets[:, face, None]
        z = point - (torch.linalg.pinv(rows[:, face]) @ slack)[..., 0]
        allowed = ((rows @ z[..., None])[..., 0] + offsets > -1e-9).all(-1)
        best = torch.minimum(best, torch.where(allowed, (z - point).norm(dim=-1), torch.inf))
    torch.testing.assert_close((nearest(point, rows, offsets, 5) - point).norm(dim=-1), best, atol=1e-6, rtol=0)


@pytest.mark.parametrize("controls", SETS, ids=lambda value: type(value).__name__)
def test_admitting_is_a_projection(controls):
    like = torch.empty(0, dtype=torch.float64)
    model, x, wanted = Model(placed(Budget(controls), like), like), 0.1 + normal(0, 200, 1).abs(), 2 * normal(1, 200, 3)
    a, other = (model.admit(x, x, v, x) for v in (wanted, normal(2, 200, 3)))
    assert model.problem.constraints(x, x, a, x).min() > -1e-7
    torch.testing.assert_close(model.controls.project(a), a)
    torch.testing.assert_close(model.admit(x, x, a, x), a, atol=1e-6, rtol=0)
    assert ((wanted - a) * (other - a)).sum(-1).max() < 1e-4  # no admissible point lies nearer


@pytest.mark.parametrize("controls", SETS, ids=lambda value: type(value).__name__)
def test_shared_limits_on_any_set(controls):
    """The state does not move, so the best control is the target's projection."""
    solution = ds.solve(Budget(controls), quick(7, method="networks", fit_steps=16))
    t, x, a, s = own_paths(solution).points
    model = policy_of(solution).model
    best = model.admit(t, x, 0.6 + s * a.new_tensor([0.3, -0.3, 0.0]), s)
    assert model.problem.constraints(t, x, a, s).min() > -1e-5
    lost = (model.running_reward(t, x, best, s) - model.running_reward(t, x, a, s)).sum(0).mean()
    assert lost < 0.1 * solution.gain.mean and lost < solution.certificate.gap + 3 * solution.certificate.gap_stderr


def test_a_finite_set_is_sifted():
    points = torch.cartesian_prod(*[torch.tensor([0.0, 0.5])] * 3)
    solution = ds.solve(Budget(ds.Finite(points)), quick(5, method="networks", fit_steps=16))
    t, x, a, s = own_paths(solution).points
    assert solution.problem.constraints(t, x, a, s).min() >= 0 and (a[..., None, :] == points).all(-1).any(-1).all()
    assert solution.gain.mean > 3 * solution.gain.stderr


@pytest.fixture(scope="module")
def swing():
    return ds.solve(Swing(days=8, least=20.0, most=30.0), quick(16))


def test_swing_against_its_grid(swing):
    assert loss(swing) < 0.002
    optimum, reward = reference_of(swing.problem).optimum, swing.reward
    assert optimum < reward.mean + swing.certificate.gap + 3 * reward.stderr < 1.25 * optimum


def test_limits_hold_in_at_the_controller_and_after_loading(swing, tmp_path):
    swing.save(tmp_path)
    dw = 3 * normal(0, 9, 50, 1).float()  # far wilder than in training
    controller, total, again = swing.controller(), torch.zeros(50, 1), ds.load(tmp_path)
    for k in range(9):
        a = controller.step(total, dw[k - 1] if k else None)
        torch.testing.assert_close(again.at(k, total, path_of(dw)).control, a, atol=1e-4, rtol=0)
        total = total + a
    assert total.min() > 20 - 1e-4 and total.max() < 30 + 1e-4


def test_a_state_without_an_admissible_control_is_named(swing):
    with pytest.warns(RuntimeWarning, match=r"row 0 at t = 8 and x = \[0\]"):
        assert swing.at(8.0, [[0.0]], torch.zeros(1, 9, 1)).control.item() == 6


def test_a_finer_grid_keeps_the_limits(swing):
    assert abs(swing.time_step_bias(Swing(8, 20.0, 30.0, steps=18), 512).mean) < 0.3 * swing.reward.mean


def test_an_equality_holds_exactly():
    problem = Swing(days=5, least=17.0, most=17.0)
    ends = own_paths(ds.solve(problem, quick(3))).x[-1]
    torch.testing.assert_close(ends, torch.full_like(ends, 17.0))


@pytest.mark.parametrize(
    "problem, iterations, most",
    [
        (limit_cases.Shop(), 12, 0.02),
        (limit_cases.Shop(most=1e6), 12, 0.02),
        (limit_cases.HardStorage(steps=12), 12, 0.02),
        (limit_cases.Spread(steps=8), 12, 0.03),
        (Valley(2, 0.5, 0.0, steps=12), 16, 0.1),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, ds.Problem) else None,
)
def test_linear_and_kinked_costs(problem, iterations, most):
    assert loss(ds.solve(problem, quick(iterations, method="networks", fit_steps=32))) < most


@pytest.mark.parametrize("damage", [0.0, 1.0])
@pytest.mark.parametrize("problem", [Gas(capacity=61.0, steps=12), Swing(8, 20.0, 30.0)], ids=["gas", "swing"])
def test_the_bound_holds_for_barely_trained_and_damaged_policies(problem, damage):
    solution, generator = ds.solve(problem, quick(1, method="networks")), torch.Generator().manual_seed(0)
    for weight in policy_of(solution).field.parameters():
        weight += damage * torch.randn(weight.shape, generator=generator)
    reward, certificate = solution.evaluate(8192), solution.certify(512)
    optimum = reference_of(problem).optimum
    assert reward.mean + certificate.gap + 3 * (reward.stderr + certificate.gap_stderr) > optimum
    assert not damage or reward.mean < 0.97 * optimum


@pytest.mark.parametrize(
    "rows, words",
    [
        (lambda self, t, x, a, s: 1 - a * a, "row 0 is not affine in a: at t = .*, x = "),
        (lambda self, t, x, a, s: torch.cat([a, a - 7 * (t > 1.5)], -1), "no control meets row 1 at t = 2 and x = "),
        (lambda self, t, x, a, s: a[..., 0], "constraints: expected shape"),
        (lambda self, x, a: x + a, "constraints"),
    ],
)
def test_bad_constraints_are_named(rows, words):
    with pytest.raises(ds.ProblemError, match=words):
        ds.check(variant(Swing, constraints=rows)(5, 0.0, 20.0))


def test_a_policy_that_runs_into_a_limit_is_not_the_one_returned():
    """Buying pays, and the limit on the total is stated for the last day only."""

    def rows(self, t, x, a, s):
        return torch.where(t > 4.5, 10 - x - a, 1)

    def reward(self, t, x, a, s):
        return (a * (s - 20))[..., 0]

    problem = variant(Swing, constraints=rows, running_reward=reward, concave=False)(5, 0.0)
    solution = ds.solve(problem, quick(4, method="networks"))
    assert solution.status == "max_iterations" and own_paths(solution).x.max() < 10 + 1e-4
    solution = ds.solve(problem)  # the table sees it coming
    assert solution.status == "converged" and own_paths(solution).x.max() < 10 + 1e-4
    assert solution.reward.mean == pytest.approx(ds.solve(Swing(5, 0.0, 10.0)).reward.mean, rel=0.02)


def test_the_papers_solver_refuses_what_the_paper_does_not_cover():
    with pytest.raises(ds.SettingsError, match="does not cover constraints"):
        ds.solve(Swing(), ds.Settings(damping=False))


def test_rounding_at_zero_is_no_broken_limit():
    like = torch.zeros(1, 1)
    model = Model(placed(Gas(), like), like)
    assert not model.broken(like, like, like - 1e-18, like).any() and model.broken(like, like, like - 1e-4, like).any()
