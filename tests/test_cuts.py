"""Cuts, against one linear programme over the whole tree."""

import limit_cases
import network_cases
import pytest
import store_cases
import torch
from judging import reference_of, regret
from support import quick, run, variant
from trap_cases import Orders

import deepshjb as ds
from deepshjb import clock, problems
from deepshjb.checks import inspect
from deepshjb.methods.base import Turn
from deepshjb.model.noise import Stream, path_of
from deepshjb.numerics.polyhedron import nearest, nearest_in_box
from deepshjb.simulation.policy import play
from deepshjb.solution.solution import policy_of
from deepshjb.solver.start import begin

CUTS = ds.Settings(method="cuts")


@pytest.fixture(scope="module")
def hydro():
    return ds.solve(problems.Hydrothermal(regions=3, outcomes=3, steps=3))


def test_a_network_with_kinked_costs():
    solution = ds.solve(network_cases.Network())
    assert (solution.method, solution.status) == ("cuts", "converged")
    assert solution.reward.mean == pytest.approx(-710_000, rel=1e-6) and solution.certificate.gap < 1


@pytest.mark.parametrize("seed", [1, 2, 116])  # in the last, a stock rests at 0
def test_plans_against_their_tree(seed):
    solution = ds.solve(problem := network_cases.Plan(seed))
    found = network_cases.reward_on_the_tree(policy_of(solution), problem.outcomes)
    assert solution.status == "converged" and found == pytest.approx(network_cases.best_on_the_tree(problem), rel=1e-3)


def test_a_ruinous_constant_control_does_not_make_a_poor_policy_look_good():
    plan = network_cases.Plan(202)

    class WithQuota(ds.Problem):
        """One more control, which costs nothing if it follows the time, and a fortune if it is held."""

        concave = True

        def __init__(self):
            box = ds.Box([*plan.controls.low, 0], [*plan.controls.high, plan.steps])
            super().__init__(plan.horizon, plan.steps, plan.state_dim, 1, 0, box)
            self.plan = plan

        def initial_state(self, z):
            return self.plan.initial_state(z)

        def factors(self, t, w):
            return self.plan.factors(t, w)

        def drift(self, t, x, a, s):
            return self.plan.drift(t, x, a[..., :-1], s)

        def running_reward(self, t, x, a, s):
            return self.plan.running_reward(t, x, a[..., :-1], s) - 2e5 * (a[..., -1] - t[..., 0]).abs()

        def constraints(self, t, x, a, s):
            return self.plan.constraints(t, x, a[..., :-1], s)

    solution, best = ds.solve(WithQuota()), network_cases.best_on_the_tree(plan)
    assert solution.status == "converged" and solution.gain.mean > 30 * abs(best)
    assert network_cases.reward_on_the_tree(policy_of(solution), plan.outcomes) == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("iterations", [1, 2])
def test_the_bound_holds_for_a_barely_trained_policy(iterations):
    solution = ds.solve(problem := network_cases.Plan(2), quick(iterations))
    lost = network_cases.best_on_the_tree(problem) - network_cases.reward_on_the_tree(policy_of(solution), 3)
    assert (
        solution.certificate.is_bound and lost <= solution.certificate.gap + 3 * solution.certificate.gap_stderr + 1e-3
    )


def test_a_solution_on_a_kink_adds_no_tangent_twice(monkeypatch):
    monkeypatch.setattr("deepshjb.methods.cuts.reading._BESIDE", 1e-2)  # so that tangents miss it by more than rounding
    for (planes,) in policy_of(ds.solve(network_cases.Network(), quick(2, method="cuts"))).planes:
        assert len({tuple(row) for row in planes.tangents}) == len(planes.tangents)


def test_a_high_penalty_gives_no_false_cut(monkeypatch):
    monkeypatch.setattr("deepshjb.methods.cuts.method.PENALTY", 10.0)
    solution = ds.solve(problem := problems.Hydrothermal(steps=4), quick(6, method="cuts", tolerance=1e-9))
    promised = solution.at(0.0, 1.5 * problem.demand[None], w=torch.zeros(1, 1, 1)).value.item()
    best = network_cases.best_on_the_tree(problem)
    assert best - 0.01 <= promised <= best + 2
    assert network_cases.reward_on_the_tree(policy_of(solution), 5) == pytest.approx(best, rel=1e-3)


def test_a_final_stock_needs_only_its_own_row_and_an_impossible_one_is_named():
    def rows(self, t, x, a, s):
        return torch.cat([x - a, torch.where(t > 1.5, a - x, 1)], -1)

    kind = variant(store_cases.FinalStock, constraints=rows)
    assert ds.solve(kind(), CUTS).reward.mean == pytest.approx(-850_000, rel=1e-6)
    with pytest.raises(ds.ProblemError, match="row 1 at t = 2"):
        ds.solve(kind(), ds.Settings(method="networks"))
    solution = ds.solve(variant(kind, initial_state=lambda self, z: 0 * z + 3500)(), CUTS)
    assert solution.status == "infeasible" and "row 1 at t = 2" in solution.message


def test_a_smooth_reward_that_reads_the_factors():
    """Without a state that moves, the best control is the target's projection."""

    class Follow(ds.Problem):
        concave = True

        def initial_state(self, z):
            return 0 * z

        def factors(self, t, w):
            return torch.cat([w[:, :1], w.diff(dim=1).sign()], 1) + 0.5

        def drift(self, t, x, a, s):
            return 0 * x

        def running_reward(self, t, x, a, s):
            return -torch.cosh(a - s).sum(-1)

    solution = ds.solve(Follow(2.0, 2, 1, 1, 0, ds.Box([-1.0], [1.0])), quick(2, method="cuts"))
    found = solution.at(1.0, torch.zeros(2, 1), torch.tensor([[[0.0], [1]], [[0], [-1]]])).control
    torch.testing.assert_close(found[:, 0], torch.tensor([1.0, -0.5]), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "problem, words, most",
    [
        (problems.Inventory(steps=3), "64 sampled draws", 0.01),
        (problems.Swing(4, 8.0, 14.0), "groups of forecasts", 0.05),
    ],
    ids=["sampled", "grouped"],
)
def test_sampled_and_grouped_futures_are_said_to_be_so(problem, words, most):
    solution = ds.solve(problem, ds.Settings(method="cuts", tolerance=0.01, evaluation_paths=64))
    found = regret(policy_of(solution), reference_of(problem), 1024)
    assert words in solution.tried[0] and found["regret"] < most + 2 * found["regret_stderr"]
    assert found["loss"] < solution.certificate.gap + 3 * solution.certificate.gap_stderr


def test_queries_the_controller_and_a_saved_copy_agree(hydro, tmp_path):
    hydro.save(tmp_path)
    policy, again, controller = policy_of(hydro), ds.load(tmp_path), hydro.controller()
    episode = play(policy, policy.model.draw(8, Stream(policy.like, 0)))
    x, w = episode.paths.x, path_of(episode.paths.dw)
    for k in range(3):
        a = controller.step(x[k], episode.paths.dw[k - 1] if k else None)
        assert torch.equal(a, episode.paths.a[k]) and torch.equal(a[3:], again.at(k, x[k, 3:], w[3:]).control)
    assert again.at(0, x[0], w).value[0].item() == pytest.approx(hydro.reward.mean, rel=1e-3)
    assert (again.at(0, x[0], w).gradient >= 0).all()  # water is never a burden
    with pytest.raises(ds.RunError, match="solves a linear programme"):
        hydro.export(tmp_path / "policy.pt2")


def test_the_command_resumes_exactly_and_reports(tmp_path):
    job = [
        "problem=hydrothermal",
        "problem.regions=3",
        "problem.steps=3",
        "solver.max_iterations=3",
        "solver.tolerance=0",
    ]
    run(tmp_path, "train", *job, "solver.evaluation_paths=64", "run_dir=r")
    run(tmp_path, "report", "r")
    whole = ds.load(tmp_path / "r")
    method = whole._method
    with torch.no_grad():
        state = method.read_state(*method.propose(method.first_state(), Turn()).state.pack())
        last = method.propose(method.propose(state, Turn()).state, Turn()).policy
        assert method.score(last).reward.mean == whole.history[-1].reward


def test_cuts_refuse_what_they_cannot_solve():
    with pytest.raises(ds.SettingsError, match="method=cuts needs concave = True"):
        ds.solve(problems.Plant(steps=3), CUTS)


def test_the_certificate_takes_no_false_tangent_on_a_kink():
    """At a = 0, autograd's slope of this concave reward is below that on either side."""

    def reward(self, t, x, a, s):
        return (a.relu() - (-a).relu() - a / 2).sum(-1)

    problem = variant(limit_cases.Spread, running_reward=reward)(steps=2)
    solution = ds.solve(problem, quick(1, method="networks", initial_control=[0.0]))
    idle = solution._method.first_state().policy
    found = solution._method.certify(idle, solution._checked, solution.history, 64, 0)
    assert found.gap > 5 - 0.01  # a = 10 throughout earns 5


@pytest.mark.parametrize("seed", range(3))
def test_the_interior_point_projection_is_the_pivots(seed):
    stream = Stream(torch.empty(0).double(), seed)
    point, rows, offsets = 3 * stream.normal(16, 12), stream.normal(16, 3, 12), stream.normal(16, 3)
    rows, offsets = torch.cat([rows, -rows[:, :1]], 1), torch.cat([offsets, -offsets[:, :1]], 1)  # one equality
    eye, high = torch.eye(12).double().expand(16, -1, -1), torch.full_like(point, 2)
    point.requires_grad_()
    exact = nearest(point, torch.cat([rows, eye, -eye], 1), torch.cat([offsets, high, high], 1), 4)
    found = nearest_in_box(point, rows, offsets, -high, high)
    torch.testing.assert_close(found, exact, atol=1e-5, rtol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(v.square().sum(), point)[0] for v in (found, exact)), atol=1e-2, rtol=0
    )


def test_sweeps_over_slabs_give_the_joint_projection():
    model, stream = inspect(store_cases.RoundTrip(3), ds.Settings()).model, Stream(torch.empty(0), 0)
    x, a = 4 * torch.special.ndtr(stream.normal(200, 3)), stream.normal(200, 6)
    point = torch.full((200, 1), 21.0), x, a, x
    assert len(model.limits.own) == 3
    apart, model.limits.colours = model.admit(*point), []
    torch.testing.assert_close(apart, model.admit(*point), atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("error:deepshjb. constraints")
@pytest.mark.parametrize("method", ["table", "cuts", "networks"])
def test_every_method_returns_a_policy_within_its_limits_when_the_time_is_up(method):
    solution = ds.solve(problems.Swing(4, 8.0, 14.0), ds.Settings(method=method, max_seconds=0))
    assert solution.status == "max_seconds" and len(solution.history) <= 1
    solution.evaluate(64)  # it warns of a broken limit


def test_a_certificate_that_is_out_of_time_is_still_a_bound():
    solution = ds.solve(problem := problems.Swing(8, 20.0, 30.0), quick(1))
    with clock.within(0):
        hurried = solution.certify(64)
    optimum = reference_of(problem).optimum
    assert solution.reward.mean + hurried.gap > optimum and hurried.gap > solution.certify(64).gap


def test_a_state_that_highs_refuses_does_not_get_the_last_answer(hydro):
    x, w = hydro.simulate(2).x[:1, 0], torch.zeros(1, 1, hydro.problem.common_dim)
    hydro.at(0, x, w)
    with pytest.raises(ds.RunError, match="too large"):
        hydro.at(0, torch.full_like(x, 1e30), w)


def test_the_work_of_many_tangents_is_counted():
    """Twelve kinked costs need far more programmes than the estimate allows for, and one needs no more."""
    with torch.no_grad():
        found = []
        for goods in (1, 12):
            method = begin(Orders(goods, most=9.0, steps=3), ds.Settings(method="cuts"), 0).first
            found.append(method.propose(method.propose(method.first_state(), Turn()).state, Turn()).overrun)
    assert found[0] < 2 < found[1]
