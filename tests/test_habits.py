"""What users of deep learning expect: their own networks, warm starts, curves and environments."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cases
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from support import TINY, errors, events, points, quick, run
from torch import nn

import deepshjb as ds
from deepshjb import problems
from deepshjb.numerics.arrays import quantile
from deepshjb.problems.battery import made_up_prices

TRACKING = problems.Tracking(steps=6)
NETWORK = """
from torch import nn

def make(inputs, outputs, width=16):
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs))
"""


def make(inputs, outputs, width=16):
    layers = nn.Linear(inputs, width), nn.LayerNorm(width), nn.Tanh(), nn.Dropout(), nn.Linear(width, outputs)
    layers[1].requires_grad_(False)
    return nn.Sequential(*layers)


@pytest.mark.parametrize("method", ["actor", "networks"])
def test_a_network_of_ones_own_learns_saves_and_exports(tmp_path, method):
    network = ds.Network(module=partial(make, width=12))
    solution = ds.solve(TRACKING, quick(4, method=method, network=network))
    assert errors(solution)["regret"] < 0.03 and "no effect" not in solution.message
    own = {name: v for name, v in solution.policy_module().state_dict().items() if ".own.module." in name}
    assert any(len(v) == 12 for v in own.values()) and all(
        (v == 1).all() for k, v in own.items() if k.endswith("1.weight")
    )
    solution.save(tmp_path)
    with pytest.raises(ds.RunError, match="trust=True"):
        ds.load(tmp_path)
    x, w = points(TRACKING)
    for again in (ds.load(tmp_path, trust=True), ds.load(tmp_path, module=network.module)):
        assert torch.equal(again.at(0.5, x, w).control, solution.at(0.5, x, w).control)
    solution.export(tmp_path / "policy.pt2")


def test_a_network_from_a_config(tmp_path):
    (tmp_path / "my_net.py").write_text(NETWORK)
    keys = ["network.module._target_=my_net.make", "network.module.width=7", "solver.method=actor", "run_dir=run"]
    run(tmp_path, "train", *TINY, *keys)
    assert "--trust" in run(tmp_path, "evaluate", "run", ok=False).stderr
    for name in ("result.json", "solution.npz"):
        (tmp_path / "run" / name).unlink()
    assert "--trust" in run(tmp_path, "resume", "run", ok=False).stderr
    run(tmp_path, "resume", "run", "--trust")
    with np.load(tmp_path / "run" / "solution.npz") as stored:
        assert stored["best/actor.own.module.0.bias"].shape == (7,)


@pytest.mark.parametrize(
    "module, message",
    [(nn.Linear(1, 1), "a function make"), (lambda i, o: nn.Linear(i, o + 1), "shape"), ("no.such", "cannot import")],
)
def test_bad_networks(module, message):
    with pytest.raises(ds.SettingsError, match=message):
        ds.solve(TRACKING, quick(1, method="actor", network=ds.Network(module=module)))


def test_the_modules_are_differentiable_and_leave_the_solution_alone(tracking):
    x, w = points(tracking.problem)
    before = tracking.at(0.5, x, w)
    for view, expected in ((tracking.policy_module(), before.control), (tracking.value_module(), before.value)):
        found = view(0.5, moving := x.clone().requires_grad_(), w)
        torch.testing.assert_close(found, expected)
        found.sum().backward()
        assert moving.grad.any() and any(v.grad is not None and v.grad.any() for v in view.parameters())
        torch.optim.SGD(view.parameters(), 1.0).step()
    slope = (tracking.at(0.5, x + 0.01, w).value - tracking.at(0.5, x - 0.01, w).value) / 0.02
    assert (moving.grad[:, 0] - slope).norm() < 0.05 * slope.norm()
    assert torch.equal(tracking.at(0.5, x, w).value, before.value)


@pytest.mark.parametrize("method", ["actor", "networks"])
def test_a_warm_start_is_ahead_of_a_cold_one(tmp_path, method):
    ds.solve(problems.Tracking(steps=6, cost=0.01), quick(7, method=method)).save(tmp_path)
    settings, changed = quick(1, method=method, fit_steps=3), problems.Tracking(steps=6, cost=0.011)
    cold, warm = (errors(ds.solve(changed, settings, start=start))["regret"] for start in (None, tmp_path))
    assert warm < cold / 2


def test_the_actor_imitates_a_rule_and_other_methods_take_one():
    problem, settings = problems.Inventory(), partial(quick, 1, fit_steps=1)
    best = ds.solve(problem, quick(2))
    cold, warm = (ds.solve(problem, settings(method="actor"), start=start).reward.mean for start in (None, best))
    assert warm > cold + 0.8 * (best.reward.mean - cold)
    for method in ("table", "cuts"):
        assert (
            ds.solve(
                problems.Inventory(steps=4), quick(3, method=method), start=lambda t, x, s: (300 - x).relu()
            ).gain.mean
            > 0
        )


def test_a_run_that_settles_below_its_start_returns_that_and_is_not_converged():
    problem, blind = cases.Delayed(steps=4), quick(3, method="table", memory=ds.Memory(kind="none"), tolerance=0.05)
    assert ds.solve(problem, blind).status == "converged"
    solution = ds.solve(problem, blind, start=(start := ds.solve(problem, quick(3))))
    assert solution.status != "converged" and "the start is returned" in solution.message
    assert abs(solution.evaluate(256, policy=start).difference.mean) < 1e-6


@pytest.mark.parametrize("start, message", [(3, "start must be"), (None, "start: expected steps = 16")])
def test_bad_starts(tracking, start, message):
    with pytest.raises(ds.ProblemError, match=message):
        ds.solve(TRACKING, start=start or tracking)


def test_tensorboard_has_the_commands_curves_and_keeps_earlier_ones(tmp_path):
    run(tmp_path, "train", *TINY, "solver=paper", "solver.fit_steps=2", "run_dir=run")
    callback = ds.TensorBoard(tmp_path / "curves")
    for count in (1, 2):
        ds.solve(TRACKING, quick(2, fit_steps=2, damping=False), callbacks=[callback])
        assert events(tmp_path / "curves").count(("iteration/reward", 2)) == count
    ours, theirs = ({tag for tag, _ in events(tmp_path / name) if "result/" not in tag} for name in ("curves", "run"))
    assert ours == theirs and "loss/gradient" in ours


def test_a_setting_without_effect_is_named():
    settings = {"learning_rate": 0.01, "network": ds.Network(width=32)}
    assert "no effect on this policy: learning_rate, network.width" in ds.solve(TRACKING, quick(2, **settings)).message
    assert "no effect" not in ds.solve(TRACKING, quick(2, fit_steps=2, damping=False, **settings)).message


KINDS = {
    "networks": (TRACKING, "networks"),
    "actor": (problems.CostlyHedge(2, steps=3), "actor"),
    "table": (problems.Plant(steps=4), "table"),
    "cuts": (problems.Inventory(), "cuts"),
    "hedge": (problems.Hedge(steps=4), "table"),
    "stopping": (problems.MaxCall(2), "table"),
    "data": (problems.Battery(made_up_prices(900), past=6, steps=4, known=2), "table"),
    "table for ever": (problems.DualSourcing(1), "table"),
    "cuts for ever": (problems.Reservoir(), "cuts"),
    "actor for ever": (problems.Growth(), "actor"),
}


@pytest.fixture(scope="module", params=KINDS)
def solved(request):
    problem, method = KINDS[request.param]
    return problem, ds.solve(problem, ds.Settings(method=method, max_iterations=1, evaluation_paths=32, paths=128))


def test_every_method_of_every_kind_of_solution(solved, tmp_path):
    problem, solution = solved
    paths = solution.simulate(8)
    series = torch.tensor(made_up_prices(9)).expand(8, -1, -1)
    given = {"s": series} if isinstance(problem, problems.Battery) else {"w": paths.w}
    x = paths.x[:, 0].numpy()[::-1]  # a reversed view

    def answer(one):
        return torch.cat([v.flatten().float() for v in (*one.at(0, x, **given), one.stops(0, x, **given))])

    solution.save(tmp_path)
    copies = [pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution), ds.load(tmp_path, problem)]
    with ThreadPoolExecutor(4) as threads:
        for found in threads.map(answer, [*copies, *[solution] * 8]):
            torch.testing.assert_close(found, answer(solution), equal_nan=True)
    assert (
        np.isfinite([solution.evaluate(32).mean, solution.certify(16).gap]).all() and "reward" in solution._repr_html_()
    )


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|alternative render modes)")
def test_a_solution_earns_its_own_reward_in_the_environment(solved):
    problem, solution = solved
    forever = isinstance(problem, problems.Growth | problems.Reservoir | problems.DualSourcing | problems.JointOrders)
    environment = ds.environment(problem, steps=5 if forever else None)
    check_env(environment)
    totals = []
    for seed in range(24):
        (observation, info), total, weight, done = environment.reset(seed=seed), 0.0, 1.0, False
        while not done:
            observation, reward, terminated, truncated, info = environment.step(environment.action_of(solution))
            total, weight, done = total + weight * reward, weight * environment.gamma, terminated or truncated
        totals.append(total)
        assert truncated == forever != terminated and observation in environment.observation_space
    expected = solution.simulate(256, steps=5 if forever else None).reward
    slack = 4 * expected.std() / 24**0.5 + (expected.abs().mean() if isinstance(problem, problems.Battery) else 1e-4)
    assert abs(np.mean(totals) - expected.mean()) <= slack and info["x"].shape == (1, problem.state_dim)


def test_quantiles_agree_with_numpy():
    values = torch.randn(3, 101, generator=torch.Generator().manual_seed(0))
    values[0, :30] = torch.nan
    np.testing.assert_allclose(quantile(values, 0.83, 1), np.nanquantile(values, 0.83, 1), rtol=1e-5)
