"""Problems with a discount, or without an end."""

import io
import math
import pickle

import forever_cases
import numpy as np
import pytest
import torch
from support import quick, run, variant

import deepshjb as ds
from deepshjb import drivers, problems
from deepshjb.methods.base import Turn
from deepshjb.numerics.fixed_point import fixed_point
from deepshjb.solution.solution import policy_of
from deepshjb.solver.start import begin


class Follow(ds.Problem):
    """A linear-quadratic problem whose target is an autoregression plus a cycle of `period` steps."""

    def __init__(self, discount=1.0, period=1, forever=True, steps=1, swing=0.0):
        steps = period if forever else steps
        super().__init__(float(steps), steps, 1, 1, 0, ds.Box([-9.0], [9.0]), discount=discount, forever=forever)
        self.discount, self.period, self.forever, self.swing = discount, period, forever, swing

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return drivers.autoregression(t, w, 0.8)

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -((x - s - self.swing * torch.cos(2 * math.pi * t / self.period)) ** 2 + a**2).sum(-1)

    def best_control(self, t, x, p, s):
        return self.controls.project(p / 2)

    def riccati(self, steps=2000):
        """Without a swing: v = −y·P·y − c for y = (x, s), and what c grows by in the last step."""
        move, push, cost = np.diag([1.0, 0.8]), np.array([[1.0], [0.0]]), np.array([[1.0, -1.0], [-1.0, 1.0]])
        form, level = np.zeros((2, 2)), 0.0
        for _ in range(steps):
            later = self.discount * form
            rise, level = later[1, 1], self.discount * level + later[1, 1]
            form = cost + move @ (later - later @ push @ push.T @ later / (1 + later[0, 0])) @ move
        return form, level, rise


class Echo(Follow):
    """The target's last shock comes back three steps later, so the factor is not Markov."""

    def factors(self, t, w):
        shocks = drivers.autoregression(t, w, 0.0)
        return shocks + 2 * torch.nn.functional.pad(shocks, (0, 0, 3, 0))[:, :-3]


def near(estimate, truth, share):
    return abs(estimate.mean - truth) <= 4 * estimate.stderr + share * abs(truth)


@pytest.fixture(scope="module")
def follow():
    return ds.solve(Follow(0.95), quick(3))


@pytest.fixture(scope="module")
def echo():
    return ds.solve(Echo(0.95, period=2), quick(1, method="table"))


@pytest.mark.parametrize("method, iterations", [("table", 3), ("actor", 4)])
@pytest.mark.parametrize("discount", [0.9, 0.9999, 1.0])
def test_a_linear_quadratic_problem(method, iterations, discount):
    solution = ds.solve(problem := Follow(discount), quick(iterations, method=method))
    form, _, rise = problem.riccati()
    assert near(solution.reward, -rise / (1 - discount or 1), 0.01) and solution.certificate is None
    value = solution.at(1234.0, [[0.0], [1.0], [-1.0]], s=torch.zeros(3, 1, 1)).value
    assert discount == 0.9999 or float(value[0] - value[1:].mean()) == pytest.approx(form[0, 0], rel=0.25)
    assert discount == 1 or float(value[0]) == pytest.approx(-rise / (1 - discount), rel=0.06)


@pytest.mark.parametrize("method", ["networks", "table"])
def test_a_discount_with_a_horizon(method):
    solution = ds.solve(problem := Follow(0.7, forever=False, steps=8), quick(5, method=method))
    assert near(solution.reward, -problem.riccati(8)[1], 0.01)
    late = solution.at(5.0, [[0.0]], torch.zeros(1, 6, 1)).value
    assert float(late) == pytest.approx(-problem.riccati(3)[1], rel=0.1)  # in that time's money


def test_a_cycle_adds_the_cost_of_following_its_wave():
    """A state that swings by X has the mean cost ((3 − X)² + 2X²)/2, which is least at X = 1."""
    solution = ds.solve(problem := Follow(period=4, swing=3.0), quick(3, method="table"))
    assert near(solution.reward, -problem.riccati()[2] - 3.0, 0.005)


@pytest.mark.parametrize("method", ["table", "cuts"])
def test_the_reservoir(method):
    solution = ds.solve(problems.Reservoir(), quick(3, method=method))
    worth = forever_cases.exact_average(solution, solution.problem.weeks, [1 / 3] * 3)
    assert worth == pytest.approx(-119.167, rel=0.004) and near(solution.reward, worth, 0)


def test_the_engine_is_replaced_at_the_exact_class_beyond_the_first_paths(tmp_path):
    solution = ds.solve(problem := forever_cases.Engine(), ds.Settings(evaluation_paths=64))
    threshold, values = problem.exact()
    assert solution.status == "converged" and near(solution.reward, values[0], 0)
    solution.save(tmp_path)
    assert problem.threshold(again := ds.load(tmp_path, problem)) == threshold
    assert policy_of(again).model.steps == policy_of(solution).model.steps > 96


def test_a_perpetual_put():
    solution = ds.solve(problem := forever_cases.PerpetualPut(dt=1.0), quick(2))
    worth = problem.on_a_grid(solution)
    assert worth == pytest.approx(problem.on_a_grid(), rel=2e-3) and near(solution.reward, worth, 2e-3)


def test_stopping_beside_a_control():
    """Climb at a cost of 1 a step, and stop for 3·min(x, 4): four steps are best."""

    class Climb(ds.Problem):
        def __init__(self):
            super().__init__(1.0, 1, 1, 0, 0, ds.Finite([0.0, 1.0]), stopping=True, discount=0.95, forever=True)

        def initial_state(self, z):
            return 0 * z

        def transition(self, t, x, a, s, news):
            return (x + a).clamp(max=9)

        def running_reward(self, t, x, a, s):
            return -a[..., 0]

        def stopping_reward(self, t, x, s):
            return 3 * x[..., 0].clamp(max=4)

    assert ds.solve(Climb()).reward.mean == pytest.approx(12 * 0.95**4 - (1 - 0.95**4) / 0.05, rel=1e-4)


def test_memory_comes_from_the_latest_rows(echo):
    blind = ds.solve(Echo(0.95, period=2), quick(1, method="table", memory=ds.Memory(kind="none")))
    lead = blind.evaluate(1024, policy=echo).difference
    assert lead.mean > 5 * lead.stderr
    paths = echo.simulate(3, steps=131)
    for k in (0, 5, 130):
        rows = paths.s[:, max(0, k - 60) : k + 1]
        torch.testing.assert_close(echo.at(k, paths.x[:, k], s=rows).control, paths.a[:, k], atol=0.02, rtol=0)
        torch.testing.assert_close(echo.at(k, paths.x[:, k], paths.w).control, paths.a[:, k], atol=0.02, rtol=0)
    with pytest.raises(ValueError, match="at least 48"):
        echo.at(130, paths.x[:, 130], s=paths.s[:, -5:])


@pytest.mark.parametrize("feed", ["s", "dw"])
def test_a_controller_goes_on_for_ever_and_can_be_saved(echo, feed):
    paths, controller, sizes = echo.simulate(2, steps=260), echo.controller(), []
    for k in range(260):
        given = paths.s[:, k] if feed == "s" else paths.w[:, k] - paths.w[:, max(k - 1, 0)]
        torch.testing.assert_close(controller.step(paths.x[:, k], **{feed: given}), paths.a[:, k], atol=0.02, rtol=0)
        if k in (129, 229):
            torch.save(controller.state_dict(), file := io.BytesIO())
            sizes.append(controller.state_dict()["path"].numel())
            (controller := echo.controller()).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
            controller = pickle.loads(pickle.dumps(controller))
    assert (sizes[0] == sizes[1]) == (feed == "s") and controller.time == 260


def test_a_very_long_path_is_unbroken(follow):
    paths = follow.simulate(2, steps=1000)
    torch.testing.assert_close(paths.x[:, 1:], paths.x[:, :-1] + paths.a, atol=1e-5, rtol=0)
    torch.testing.assert_close(
        follow.at(700, paths.x[:, 700], s=paths.s[:, 700]).control, paths.a[:, 700], atol=0.01, rtol=0
    )


def test_the_questions(follow):
    assert follow.evaluate(512, policy=lambda t, x, s: s - x).difference.mean < 0
    slope = follow.sensitivities("discount", paths=1024)["discount"]
    low, high = (-Follow(discount).riccati()[1] for discount in (0.949, 0.951))
    assert near(slope, (high - low) / 0.002, 0.03) and not follow.certify(64).is_bound


def test_an_export_takes_any_step_and_the_latest_rows(echo, tmp_path):
    echo.export(tmp_path / "policy.pt2")
    graph, paths = torch.export.load(tmp_path / "policy.pt2").module(), echo.simulate(3, steps=202)
    found = graph.forward(step=torch.tensor(201), x=paths.x[:, 201], s=paths.s[:, 154:202])
    torch.testing.assert_close(found, paths.a[:, 201], atol=0.02, rtol=0)
    assert graph.forward(step=torch.tensor(-1), x=paths.x[:, 0], s=paths.s[:, :48]).isnan().all()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"discount": 0.0}, "discount must be"),
        ({"discount": 1.05}, "discount must be"),
        ({"forever": 1}, "True or False"),
        ({"forever": True, "risk": ds.CVaR()}, "risk measure does not go"),
        ({"forever": True, "stopping": True}, "below 1"),
        ({"forever": True, "scenarios": ds.Scenarios(torch.zeros(9, 2, 1))}, "one long series"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ds.ProblemError, match=message):
        ds.Problem(1.0, 1, 1, 0, 0, ds.Box([0.0], [1.0]), **arguments)


@pytest.mark.parametrize(
    "methods, message",
    [
        ({"terminal_reward": lambda self, x, s: x[..., 0]}, "no last step"),
        ({"factors": lambda self, t, w: torch.ones(2, 2) @ w}, "paths of any length"),
        ({"factors": lambda self, t, w: w / len(t)}, "a longer path to begin with the same"),
        ({"drift": lambda self, t, x, a, s: a + 10, "best_control": ds.Problem.best_control}, "grows without bound"),
    ],
)
def test_problems_that_cannot_go_on_for_ever(methods, message, monkeypatch):
    for name in ("_FULL", "_MOST"):
        monkeypatch.setattr(f"deepshjb.checks.duration.{name}", 1536)
    with pytest.raises(ds.ProblemError, match=message):
        ds.solve(variant(Follow, **methods)(), ds.Settings(method="table", tolerance=1.0, evaluation_paths=32))


def test_the_networks_are_refused():
    with pytest.raises(ds.SettingsError, match="the table, the cuts or the actor"):
        ds.solve(Follow(), ds.Settings(method="networks"))


def test_the_commands(tmp_path):
    run(tmp_path, "train", "problem=growth", "solver.max_iterations=2", "solver.evaluation_paths=64", "run_dir=run")
    assert "gain over it" in run(tmp_path, "evaluate", "run", "--paths", "32", "--save", "steps.csv").stdout
    assert (tmp_path / "steps.csv").read_text().count("\n") == 1 + 32 * 97
    assert "not a bound" in run(tmp_path, "certify", "run", "--paths", "32").stdout
    run(tmp_path, "report", "run")
    assert forever_cases.growth_errors(ds.load(tmp_path / "run"))[1] < 0.002


def test_anderson_solves_a_slow_affine_map():
    move, push = torch.linspace(0.5, 0.9999, 12).double(), torch.ones(12).double()
    found, stuck = fixed_point(lambda x: move * x + push, 0 * push, 1e-5, 90)
    torch.testing.assert_close(found, push / (1 - move), rtol=1e-3, atol=0)
    assert not stuck and fixed_point(lambda x: x + 1, push, 1e-5, 90)[1]


DRIVERS = {
    "autoregression": (lambda t, w: drivers.autoregression(t, w, 0.5), 0.0, 4 / 3),
    "rough": (lambda t, w: drivers.rough(t, w, 0.3), 0.0, 5**0.6),
    "discrete": (lambda t, w: drivers.discrete(t, w, [1.0, 5.0], [0.75, 0.25]), 2.0, 3.0),
    "counts": (lambda t, w: drivers.counts(t, w, 3.5), 3.5, 3.5),
    "changing counts": (lambda t, w: drivers.counts(t, w, 40 * t), 190.0, 190.0),
    "markov_chain": (lambda t, w: drivers.markov_chain(t, w, [[0.7, 0.3], [0.1, 0.9]]), 0.75, 0.1875),
}


@pytest.mark.parametrize("name", DRIVERS)
def test_a_driver_has_its_law_and_takes_any_length(name):
    (driver, mean, variance), t = DRIVERS[name], torch.arange(421.0)[:, None] / 4
    w = torch.nn.functional.pad(torch.randn(8000, 20, 1, generator=torch.Generator().manual_seed(0)) / 2, (0, 0, 1, 0))
    last = driver(t[:21], w := w.cumsum(1))[:, -1]
    assert abs(last.mean() - mean) < 4 * (variance / 8000) ** 0.5 and last.var() == pytest.approx(variance, rel=0.07)
    longer = torch.cat([w[:4], w[:4, -1:] + torch.ones(4, 400, 1).cumsum(1)], 1)
    torch.testing.assert_close(driver(t, longer)[:, :21], driver(t[:21], w[:4]), atol=1e-3, rtol=0)


def test_a_seen_regime_needs_no_w():
    class Shop(ds.Problem):
        def __init__(self):
            super().__init__(12, 12, 1, 2, 0, ds.Finite(list(range(12))))

        def initial_state(self, z):
            return 5 + 0 * z

        def factors(self, t, w):
            regime = drivers.markov_chain(t, w[..., :1], [[0.9, 0.1], [0.1, 0.9]])
            return torch.cat([regime, drivers.counts(t, w[..., 1:], 2 + 6 * regime)], -1)

        def transition(self, t, x, a, s, news):
            return (x - news.s[..., 1:]).relu() + a

        def running_reward(self, t, x, a, s):
            return -(x[..., 0] - 2 - 6 * s[..., 0]).abs()

    solution = ds.solve(Shop(), quick(1))
    paths, controller = solution.simulate(8), solution.controller()
    assert all(torch.equal(controller.step(paths.x[:, k], s=paths.s[:, k]), paths.a[:, k]) for k in range(12))


def test_the_sweeps_of_a_table_are_counted():
    method = begin(problems.LostSales(3, demand=10.0, forever=True), ds.Settings(method="table"), 0).first
    with torch.no_grad():
        proposal = method.propose(method.first_state(), Turn())
    assert proposal.overrun > 1.5 and proposal.work > 1.5 * method.next_work(None)
