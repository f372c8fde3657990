"""The backward sweep, against independent answers."""

import cases
import hard_cases
import limit_cases
import pytest
import store_cases
import torch
from generated import generated
from generated_stores import GeneratedStore
from judging import reference_of, regret
from support import afresh, errors, points, quick, variant
from test_limits import SETS, Budget, own_paths
from test_transition import Stepped

import deepshjb as ds
from deepshjb import problems
from deepshjb.methods.table.expectation import Effort, OneFactor
from deepshjb.methods.table.features import Features
from deepshjb.methods.table.grid import Grid
from deepshjb.methods.table.search import edges
from deepshjb.model.noise import Stream
from deepshjb.problems import tracking_reference
from deepshjb.solution.solution import policy_of
from deepshjb.solver.start import begin

TABLE = ds.Settings(method="table")


def loss(solution, paths=512):
    return regret(policy_of(solution), reference_of(solution.problem), paths)["regret"]


@pytest.mark.parametrize(
    "problem, method",
    [
        (problems.Tracking(), "networks"),
        (problems.Tracking(dim=10), "networks"),
        (problems.Hedge(), "actor"),
        (problems.Merton(), "networks"),
        (problems.DoubleWell(), "networks"),
        (problems.BallExample(), "networks"),
        (problems.Execution(), "networks"),
        (problems.Hydrothermal(), "cuts"),
        (problems.Swing(), "table"),
        (problems.Plant(), "table"),
        (problems.LostSales(4), "table"),
        (hard_cases.Wavy(), "table"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_choice_of_method(problem, method):
    assert begin(problem, ds.Settings(), 0).first.name == method


def test_settings_that_only_networks_have_choose_them():
    settings = ds.Settings(damping=False)
    assert begin(hard_cases.Wavy(), settings, 0).first.name == "networks"
    with pytest.raises(ds.SettingsError, match="does not go with"):
        ds.Settings(method="table", loss="bsde")


@pytest.mark.parametrize(
    "problem",
    [
        store_cases.RoundTrip(),
        store_cases.SmallStore(),
        store_cases.FinalStock(),
        problems.Plant(steps=24),
        problems.Inventory(),
        problems.LostSales(2, 14.0, 5.0, steps=8),
        limit_cases.HardStorage(steps=12),
        *map(GeneratedStore, (1, 2, 7)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_small_stores_are_solved_and_certified(problem):
    solution = ds.solve(problem, TABLE)
    assert solution.status == "converged" and loss(solution) < 0.002
    if problem.concave and solution.gain.mean > 0:
        assert solution.certificate.gap < 0.03 * solution.gain.mean


@pytest.mark.parametrize("scale, loose", [(1e-3, 1.0), (1e4, 1e3)])
def test_other_units_and_loose_bounds(scale, loose):
    class Rescaled(store_cases.SmallStore):
        def __init__(self):
            super().__init__()
            self.controls = ds.Box([-scale * loose], [scale * loose])

        def initial_state(self, z):
            return 0 * z - 7 * scale

        def constraints(self, t, x, a, s):
            return torch.cat([x + a + 7 * scale, -4 * scale - x - a, scale - a, scale + a], -1)

    reward = ds.solve(Rescaled(), TABLE).reward
    assert reward.mean / scale == pytest.approx(store_cases.SmallStore().reference().optimum, rel=1e-3)


def test_turned_axes():
    class Turned(store_cases.SmallStore):
        """The level is the first coordinate of x turned by 30°, and the other one drifts."""

        def __init__(self):
            ds.Problem.__init__(self, 6.0, 6, 2, 1, 0, ds.Box([-1.0], [1.0]))
            self.axes = torch.tensor([[0.866, 0.5], [-0.5, 0.866]])

        def drift(self, t, x, a, s):
            return torch.cat([a, 0.3 + 0 * a], -1) @ self.axes

        def constraints(self, t, x, a, s):
            return super().constraints(t, x @ self.axes[:1].T, a, s)

    class Plain(store_cases.SmallStore):
        def __init__(self):
            ds.Problem.__init__(self, 6.0, 6, 1, 1, 0, ds.Box([-1.0], [1.0]))

    assert ds.solve(Turned(), TABLE).reward.mean == pytest.approx(ds.solve(Plain(), TABLE).reward.mean, rel=0.01)


@pytest.mark.parametrize("kind", [problems.Tracking, Stepped])
def test_the_value_and_its_derivatives_match_the_closed_form_with_rough_memory(kind):
    problem = kind(steps=8)
    solution, (x, w) = ds.solve(problem, quick(4, method="table")), points(problem, 256)
    truth = tracking_reference.reference(problem).along(w.diff(dim=1).transpose(0, 1).double())(4, x.double(), None)
    for name, exact in truth._asdict().items():
        assert (getattr(solution.at(0.5, x, w), name) - exact).norm() < 0.08 * exact.norm(), name


def test_rounding_at_a_limit_costs_no_fixed_charge():
    solution = ds.solve(problem := GeneratedStore(4025))
    assert solution.status == "converged" and regret(policy_of(solution), problem.reference(), 256)["regret"] < 0.005
    assert solution.at(11, torch.tensor([[-1e-6 * problem.unit]]), w=torch.zeros(1, 12, 1)).control == 0


def test_controlled_noise():
    assert generated(2).risky
    assert loss(ds.solve(generated(2), TABLE)) < 0.002


def test_errors_do_not_grow_over_many_steps_of_one_factor():
    """A conditional expectation never leaves the range of its values. A fitted one may, but not by ever more."""
    passes = begin(problems.Gas(), ds.Settings(), 0).first.passes
    expectation = OneFactor(passes.model, passes.first_look[1], Effort(50, 3072, 17, 12, 0), passes.stream())
    values = torch.eye(len(expectation.levels[-1])).double()
    for k in range(365, 185, -1):
        features, weights, _ = expectation.fit(k, expectation.step(k).rows)
        values = features(expectation.rows(k)[1]).double() @ weights @ values
    assert values.abs().sum(1).max() < 5


def test_a_delayed_signal_needs_the_memory():
    problem = cases.Delayed(steps=10)
    assert errors(ds.solve(problem, quick(4, method="table")))["regret"] < 0.01
    assert errors(ds.solve(problem, quick(2, method="table", memory=ds.Memory(kind="none"))))["regret"] > 0.1


@pytest.mark.parametrize("controls", SETS, ids=lambda value: type(value).__name__)
def test_shared_limits_on_any_set(controls):
    settings = ds.Settings(method="table", max_iterations=1 + isinstance(controls, ds.Box), evaluation_paths=64)
    solution = ds.solve(variant(Budget, concave=False)(controls), settings)
    (t, x, a, s), model = own_paths(solution, 64).points, policy_of(solution).model
    best = model.admit(t, x, 0.6 + s * a.new_tensor([0.3, -0.3, 0.0]), s, torch.ones(3))
    assert model.problem.constraints(t, x, a, s).min() > -1e-5
    assert (model.running_reward(t, x, best, s) - model.running_reward(t, x, a, s)).sum(
        0
    ).mean() < 0.02 * solution.gain.mean


@pytest.mark.parametrize("damage", [0.0, 1.0])
@pytest.mark.parametrize("problem", [problems.Swing(8, 20.0, 30.0), problems.Inventory()], ids=["swing", "inventory"])
def test_the_bound_holds_for_barely_trained_and_damaged_tables(problem, damage):
    solution, stream = afresh(ds.solve(problem, quick(1, method="table"))), Stream(torch.empty(0), 0)
    for stage in policy_of(solution).stages:
        for table in (stage.weights, stage.loadings):
            table += damage * table.std() * stream.normal(*table.shape)
    lost, certificate = regret(policy_of(solution), reference_of(problem), 2048), solution.certify(256)
    assert lost["loss"] < certificate.gap + 3 * certificate.gap_stderr < torch.inf
    assert not damage or lost["regret"] > 0.03


@pytest.mark.parametrize(
    "problem",
    [problems.Plant(steps=5), problems.Swing(4, 8.0, 15.0)],  # test_backtest.py has a table on data
    ids=lambda value: type(value).__name__,
)
def test_saving_and_exporting(problem, tmp_path):
    solution = ds.solve(problem, quick(1, method="table"))
    solution.save(tmp_path)
    again = ds.load(tmp_path)
    assert again.method == "table" and again.evaluate(64) == solution.evaluate(64)
    again.export(tmp_path / ("policy.onnx" if problem.steps == 5 else "policy.pt2"))  # it checks itself against `at`


def test_an_estimate_for_a_problem_that_is_not_concave_sees_a_damaged_table():
    solution = ds.solve(problems.Plant(steps=12), TABLE)
    assert solution.certify().gap < 0.005 * solution.gain.mean
    for stage in policy_of(solution).stages:
        stage.weights.zero_()
    found = solution.certify()
    assert not found.is_bound and found.gap == pytest.approx(
        solution.reward.mean - solution.evaluate(8192).mean, rel=0.3
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_grid_reads_a_multilinear_function_exactly_and_never_rises_beyond_its_ends(seed):
    stream = Stream(torch.empty(0).double(), seed)
    grid = Grid.of([torch.cat([stream.normal(n), torch.tensor([-9, 9])]).sort().values for n in (3, 0, 7)])
    z, table = stream.normal(3, 1, 50), (grid.nodes() + 10).prod(-1)[None]
    torch.testing.assert_close(grid.read(table, z.unbind()), (z + 10).prod(0))
    torch.testing.assert_close(grid.slope(table, z.unbind())[..., 1], (z[0] + 10) * (z[2] + 10))
    torch.testing.assert_close(grid.read(table, (z * 0 + 20).unbind()), table[:, -1:].expand(1, 50))
    assert (grid.read(-table, (z * 0 + 20).unbind()) < -table.max()).all()


def test_the_directions_keep_each_limit():
    found = edges(torch.tensor([[1.0, 2, 0], [-2, -4, 0], [0, 1, 1]]), torch.ones(3))
    assert len(found) == 6 and ((found @ torch.tensor([[1.0, 2, 0], [0, 1, 1]]).T).abs() < 1e-6).all(1).sum() == 1


def test_the_best_of_the_next_few_forecasts_is_linear_in_the_nested_features():
    prices = torch.randn(512, 25, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    best, eye = prices[:, 1:7].amax(1, keepdim=True), torch.eye(25, dtype=torch.float64)

    def error(nested):
        features = Features(eye, 0 * eye[0], torch.cat([0 * eye[:1], eye]), eye[:0, :0], eye[0, :0], nested)
        v = features.inputs(prices)
        assert v.shape[1] == 25 + features.sorts
        return (v @ torch.linalg.pinv(v) @ best - best).std()

    assert error(nested=True) < 1e-8 and error(nested=False) > 0.1
