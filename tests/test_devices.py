"""The GPU path, as far as it can be tested without one.

A meta tensor has no values, so whatever would make the host wait for a GPU raises on it.
"""

import math
from dataclasses import replace

import cases
import check_gpu
import forever_cases
import pytest
import torch
import trap_cases
from guard import TwoDevices
from support import quick, variant
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import deepshjb as ds
from deepshjb import problems
from deepshjb.bsde.descent import batches, take_step, trained_parameters
from deepshjb.bsde.field.field import FULL, new_field
from deepshjb.bsde.field.fit import Fit
from deepshjb.bsde.labels.pool import make_pool
from deepshjb.bsde.policy import FieldPolicy
from deepshjb.checks import inspect
from deepshjb.checks.resources import bytes_per_path
from deepshjb.methods.networks.improvement import choose
from deepshjb.model import Model
from deepshjb.model.noise import Stream, draw
from deepshjb.numerics.soap import Soap
from deepshjb.problem import placed
from deepshjb.problems.battery import made_up_prices
from deepshjb.simulation.policy import play
from deepshjb.solution.solution import policy_of
from deepshjb.team import Team

META = torch.empty(0, device="meta")


class OnlyMeta(TorchDispatchMode):
    """Refuses any array on the host, and random numbers drawn there."""

    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += 1
        result = function(*args, **kwargs or {})
        for value in tree_leaves((args, kwargs, result)):
            if isinstance(value, torch.Tensor) and value.ndim and value.numel() and not value.is_meta:
                raise AssertionError(f"{function} touches an array on the host")
        return result


def on_meta(problem, settings):
    """The checked problem, and an untrained policy with every head in use."""
    on_host = inspect(problem, settings)
    model = Model(placed(problem, META), META, on_host.model.limits and on_host.model.limits.rows)
    checked = replace(on_host, model=model, **{k: getattr(on_host, k).to(META) for k in ("states", "initial_control")})
    step = choose(checked, settings, choose(on_host, settings).name)
    field = new_field(model, checked.factors, step.choices, settings, META, 0)
    step_state = choose(on_host, settings).first_step_state(draw(problem, 8, Stream(on_host.states, 0)), Team())
    field.in_use, field.units.warped = FULL, bool(on_host.elasticity.any())
    field.step_state = {name: value.to(META) for name, value in step_state.items()}
    return checked, FieldPolicy(model, field, step)


@pytest.mark.parametrize("bug", [lambda x: x + torch.ones(2), lambda x: x.sum().item(), lambda x: x[x > 0]])
def test_the_guard_catches_planted_bugs(bug):
    with pytest.raises((AssertionError, RuntimeError, NotImplementedError)), OnlyMeta():
        bug(torch.ones(2, device="meta"))


@pytest.mark.parametrize(
    "problem, settings",
    [
        (problems.Tracking(dim=4, steps=3), {}),
        (problems.BallExample(steps=2), {"loss": "bsde"}),
        (problems.Storage(steps=2), {"memory": ds.Memory(kind="gru")}),
        (cases.Digital(steps=2), {}),
        (cases.Wealth(steps=6), {}),
        (problems.Merton(steps=2), {}),
        (problems.Valley(1, steps=2), {}),
        (variant(problems.Tracking, best_control=ds.Problem.best_control)(dim=2, steps=1), {}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_loops_stay_on_the_device_and_never_wait_for_it(problem, settings):
    settings = ds.Settings(dtype="float32", **settings)
    checked, policy = on_meta(problem, settings)
    field, stream = policy.field, Stream(META, 0)
    with torch.no_grad(), OnlyMeta():
        visited = play(policy, draw(problem, 8, stream)).paths.x
        pool = make_pool(checked, policy, policy.layer.feedback_term, visited, 32, stream)
        fit = Fit(field, pool.x, pool.context, pool.weight, pool.now + 1, pool.now, Team())
        fit.recentre()
        for heads in (["linear"], ["spline"], ["dense", "hidden"], ["quadratic", "products"]):
            fit.solve(*heads)
        optimiser, emphasis = Soap(trained_parameters(field, settings.loss)), META.new_ones(4)
        losses = take_step(fit, batches(fit, pool, pool.now, settings.loss, 32, stream), optimiser, emphasis, 1e-3, 0)
    assert losses.is_meta and losses.shape == (4,)


@pytest.mark.parametrize("controls", [ds.Box([-1.0] * 2, [1.0] * 2), ds.Ball(1.0, 2), ds.Simplex(2)], ids=str)
def test_a_simulated_step_takes_few_operations(controls):
    counts = []
    for steps in (2, 4):
        problem = variant(problems.Tracking, best_control=ds.Problem.best_control)(dim=2, steps=steps)
        problem.controls = controls
        policy, noise = on_meta(problem, ds.Settings())[1], draw(problem, 8, Stream(META, 0))
        with OnlyMeta() as guard:
            play(policy, noise)
        counts.append(guard.operations)
    assert 10 < (counts[1] - counts[0]) / 2 <= 150


@pytest.mark.parametrize(
    "problem", [problems.Plant(steps=3), problems.Battery(past=8, steps=3)], ids=["plant", "battery"]
)
def test_a_tables_policy_stays_on_the_device_and_never_waits_for_it(problem):
    policy = policy_of(ds.solve(problem, quick(1, method="table")))
    model = Model(placed(problem, META), META, policy.model.limits.rows)
    stages, search = tree_map_only(torch.Tensor, lambda v: v.to(META), (policy.stages, policy.search))
    noise = tree_map_only(torch.Tensor, lambda v: v.to(META), policy.model.draw(8, Stream(policy.like, 0)))
    policy = replace(policy, model=model, stages=stages, search=search, recall=policy.recall.to(META))
    with OnlyMeta():
        assert play(policy, noise).martingale.is_meta


@pytest.mark.parametrize("bug", [lambda x: x + torch.ones(2), lambda x: x.numpy(), lambda x: x.cpu() @ x])
def test_the_second_guard_catches_planted_bugs(bug):
    with pytest.raises(AssertionError), TwoDevices():
        bug(torch.ones(2, device=torch.device("cpu")))


@pytest.mark.parametrize(
    "make, method",
    [
        (lambda: problems.Tracking(steps=3), "networks"),
        (lambda: problems.CostlyHedge(2, steps=2), "actor"),
        (lambda: problems.Swing(3, 4.0, 12.0), "table"),
        (lambda: trap_cases.Orders(most=9.0, steps=2), "cuts"),
        (lambda: problems.Hedge(steps=1), "table"),
        (lambda: problems.FbmStopping(steps=3), "table"),
        (lambda: problems.Battery(made_up_prices(300), past=4, steps=2, known=2), "table"),
        (problems.Growth, "table"),
        (problems.Growth, "actor"),
        (problems.Reservoir, "cuts"),
        (lambda: forever_cases.PerpetualPut(dt=4.0), "table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_method_or_question_mixes_the_devices(make, method, tmp_path, monkeypatch):
    monkeypatch.setattr("deepshjb.timed._STEPS", 8)  # every operation is slow under the guard
    with TwoDevices():
        settings = ds.Settings(method=method, max_iterations=1, fit_steps=2, paths=64, evaluation_paths=32)
        solution = ds.solve(problem := make(), settings)
        solution.save(tmp_path)
        again, paths = ds.load(tmp_path, problem), solution.simulate(4)
        on_data = isinstance(problem, problems.Battery)
        again.controller().step(paths.x[:, 0], s=torch.ones(4, 7, 1) if on_data else None)
        figures = [again.evaluate(16, policy=solution).mean, again.certify(8).gap]
        figures += [again.backtest().foresight] if on_data else []
    assert all(map(math.isfinite, figures))


def test_the_gpu_check_writes_its_table(tmp_path):
    assert check_gpu.main(["device=cpu", f"out={tmp_path / 'gpu.md'}", "only=d = 4"]) == 0
    assert (tmp_path / "gpu.md").read_text().count("s an iteration") == 4


def test_pools_obey_the_memory_budget():
    problem, settings = problems.Tracking(steps=20), quick(2, paths=None, memory_budget_gb=0.01)
    most = 0.01e9 / bytes_per_path(problem, settings, torch.empty(0), 1)
    assert max(record.paths for record in ds.solve(problem, settings).history) <= most
    assert ds.solve(problem, quick(1)).history[0].paths > most


def test_the_gru_leaves_the_users_cudnn_settings_alone():
    before = torch.backends.cudnn.enabled
    ds.solve(problems.Tracking(steps=3), quick(1, fit_steps=2, memory=ds.Memory(kind="gru")))
    assert torch.backends.cudnn.enabled == before
