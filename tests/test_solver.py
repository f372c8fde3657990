"""Small real solves against independent answers. The full-size ones are in the benchmark."""

import cases
import pytest
import torch
from support import errors, points, quick, variant

import deepshjb as ds
from deepshjb import problems
from deepshjb.problems import Tracking
from deepshjb.problems.tracking_reference import reference as exact_tracking
from deepshjb.solution.solution import policy_of


def test_tracking_is_solved(tracking):
    found = errors(tracking)
    assert tracking.status == "converged"
    assert found["regret"] < 0.001 and found["control_error"] < 0.03
    assert found["value_error"] < 0.025 and found["psi_error"] < 0.05
    assert abs(tracking.reward.mean - exact_tracking(tracking.problem).optimum) < 4 * tracking.reward.stderr


@pytest.mark.parametrize(
    "problem, iterations, regret",
    [
        (Tracking(dim=10, steps=12), 5, 0.002),
        (Tracking(cost=0.002, steps=20), 8, 0.005),
        (problems.FbmTracking(1 / 16, steps=20), 7, 0.002),
        (problems.LogCost(dim=30, strength=10.0, steps=8), 4, 0.005),
        (problems.Execution(liquidity_vol=0.0, steps=20), 16, 0.005),
        (problems.Storage(0.5, steps=24), 20, 0.03),
        (problems.DoubleWell(dim=4, steps=100), 8, 0.25),
        (cases.Delayed(steps=20), 6, 0.005),
        (cases.Constrained(steps=12, wobble=0.3), 6, 0.005),
        (cases.OtherUnits(1e6, steps=12), 5, 0.005),
        (cases.OtherUnits(1e-6, steps=12), 5, 0.005),
        (cases.Digital(steps=16), 14, 0.05),
        (cases.Wealth(), 4, 0.005),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, ds.Problem) else None,
)
def test_regret(problem, iterations, regret):
    assert errors(ds.solve(problem, quick(iterations)), paths=4096)["regret"] < regret


def test_the_hidden_layers_alone_serve_a_smooth_function_of_many_inputs():
    solution = ds.solve(problems.BallExample(steps=12), quick(8))
    assert errors(solution, paths=4096)["regret"] < 0.05 and policy_of(solution).field.in_use == ("linear", "hidden")


def test_a_hamiltonian_that_is_not_quadratic():
    regret = errors(ds.solve(cases.Quartic(steps=12), quick(13)), paths=4096)["regret"]
    assert regret < 0.01


def test_one_step_without_any_noise():
    """max over a of -a² - (1 + a)² is -1/2."""

    class Once(ds.Problem):
        def initial_state(self, z):
            return torch.ones_like(z)

        def drift(self, t, x, a, s):
            return a

        def running_reward(self, t, x, a, s):
            return -(a**2).sum(-1)

        def terminal_reward(self, x, s):
            return -(x**2).sum(-1)

    solution = ds.solve(Once(1.0, 1, 1, 0, 0, ds.Box([-9.0], [9.0])), quick(5))
    assert solution.reward.mean == pytest.approx(-0.5, abs=1e-4)
    assert solution.at(0.0, [[1.0]]).control.item() == pytest.approx(-0.5, abs=0.01)


def test_coefficients_that_autograd_cannot_follow():
    def reward(self, t, x, a, s):
        return torch.from_numpy(-((x.numpy() - s.numpy()) ** 2 + 0.1 * a.numpy() ** 2).sum(-1) / 2)

    solution = ds.solve(variant(Tracking, concave=False, running_reward=reward)(steps=8), quick(8, method="networks"))
    assert errors(solution, exact_tracking(Tracking(steps=8)))["regret"] < 0.02


def test_memory_matters():
    kinds = {"bank": 12, "gru": 16, "none": 1}
    settings = {kind: quick(7, memory=ds.Memory(kind=kind, size=size)) for kind, size in kinds.items()}
    found = {kind: errors(ds.solve(Tracking(steps=16), settings[kind])) for kind in kinds}
    assert max(found["bank"]["regret"], found["gru"]["regret"]) < 0.002
    assert found["none"]["regret"] > 0.005 + 4 * found["none"]["regret_stderr"]


def test_the_plain_bsde_loss_learns():
    assert (
        errors(ds.solve(Tracking(steps=8), quick(5, loss="bsde", paths=8192, batch_size=4096, fit_steps=48)))["regret"]
        < 0.1
    )


def test_without_damping_each_iterate_is_the_papers():
    problem, iterates = Tracking(steps=10), []

    class Keep(ds.Callback):
        def on_iteration(self, record, solution):
            iterates.append(solution)

    ds.solve(problem, quick(3, damping=False, paths=16384, fit_steps=0), callbacks=[Keep()])
    assert [record.step_size for record in iterates[-1].history] == [1.0] * 3
    for n, solution in enumerate(iterates):
        assert errors(solution, exact_tracking(problem, n))["value_error"] < 0.02
    assert errors(iterates[0], exact_tracking(problem, 1))["value_error"] > 0.06  # they do differ


def test_a_stiff_problem_gets_short_steps():
    """At a⁰ = 0, v_xx is the time left, so κ reaches dt/cost = 25."""
    steps = [ds.solve(Tracking(cost=cost, steps=20), quick(1)).history[0].step_size for cost in (0.002, 1.0)]
    assert 1 / 30 < steps[0] < 1 / 15 and steps[1] > 0.75


def test_the_initial_control_is_the_first_policy():
    pushed = variant(Tracking, running_reward=lambda self, t, x, a, s: (x - a**2 / 20)[..., 0])(steps=4)
    x, w = points(pushed)
    values = [ds.solve(pushed, quick(1, initial_control=[a])).at(0.0, x, w).value.mean() for a in (0.0, 2.0)]
    assert values[1] - values[0] == pytest.approx(2 * 3 / 8 - 0.2, abs=0.02)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_seed_gives_one_result(dtype):
    problem = cases.Quartic(steps=5)
    first, second, other = (ds.solve(problem, quick(5, dtype=dtype, fit_steps=8), seed=seed) for seed in (1, 1, 2))
    assert first.reward == second.reward != other.reward
    assert torch.equal(*(solution.at(0.2, points(problem)[0]).gradient for solution in (first, second)))


def test_solve_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = Tracking(steps=4)
    before = torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads()
    with torch.inference_mode():
        ds.solve(problem, quick(2, damping=False))
    assert (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads()) == before
    assert problem.kernel.dtype == torch.float64 and not list(tmp_path.iterdir())
