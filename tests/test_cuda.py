"""The tests that need a GPU. `scripts/check-gpu` runs them."""

import copy
import json
import math
import pickle
from functools import partial

import forever_cases
import many_cases
import pytest
import torch
import trap_cases
from support import TINY, errors, points, quick, run, variant
from test_engine import arguments, busy, recurrent, with_slopes

import deepshjb as ds
from deepshjb import problems
from deepshjb.engine import Engine, Loop, in_torch, kernel, processors
from deepshjb.numerics.replay import Replay
from deepshjb.problems.battery import made_up_prices

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

KINDS = {
    "networks": (partial(problems.Tracking, steps=6), "networks"),
    "proximal": (partial(problems.Merton, steps=6), "networks"),
    "actor": (partial(problems.SupplyChain, steps=6), "actor"),
    "shared limits": (partial(many_cases.Depot, 3), "actor"),
    "risk": (partial(problems.CostlyHedge, 2, steps=3), "actor"),
    "table": (partial(problems.Plant, steps=4), "table"),
    "table with limits": (partial(problems.Swing, 3, 4.0, 12.0), "table"),
    "table with risk": (partial(problems.Retirement, steps=3), "table"),
    "rare event": (trap_cases.Reserve, "auto"),
    "loose bounds": (partial(trap_cases.Orders, steps=3), "auto"),
    "cuts": (partial(problems.Hydrothermal, steps=3), "cuts"),
    "hedge": (partial(problems.Hedge, steps=4), "actor"),
    "stopping": (partial(problems.MaxCall, 2), "table"),
    "data": (lambda: problems.Battery(made_up_prices(900), past=6, steps=4, known=2), "table"),
    "data for ever": (lambda: problems.Battery(made_up_prices(2000), past=6, known=2, forever=True), "table"),
    "table for ever": (partial(problems.DualSourcing, 1), "table"),
    "cuts for ever": (problems.Reservoir, "cuts"),
    "actor for ever": (problems.Growth, "actor"),
    "stopping for ever": (partial(forever_cases.PerpetualPut, dt=4.0), "table"),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_forms_of_the_kernel_give_the_bits_of_the_cpu(monkeypatch, dtype):
    loop = Loop(busy, arguments(dtype, 1, odd=True), 1)
    right = kernel.Kernel(loop)(loop)[0]
    monkeypatch.setattr(kernel, "processor_for", lambda dtype, _: processors.processor_for(dtype, torch.device("cuda")))
    own, moved = kernel.Kernel(loop), loop._replace(inputs=[v.cuda() for v in loop.inputs])
    torch.testing.assert_close(own(moved)[0], right, rtol=0, atol=0, equal_nan=True, check_device=False)
    interpreted = own.machine.code.form
    own.machine.code.compile()
    assert own.machine.code.form is not interpreted
    torch.testing.assert_close(own(moved)[0], right, rtol=0, atol=0, equal_nan=True, check_device=False)


@pytest.mark.parametrize("paths", [70, 300_000])  # fewer than a block of threads, and more than run at once
def test_the_kernel_has_the_derivatives_of_torch(paths):
    engine, case = Engine(), recurrent(torch.float64, paths, "cuda")
    found = with_slopes(lambda loop: engine.scan(loop, ("recurrent",)), *case)
    torch.testing.assert_close(found, with_slopes(in_torch, *case), rtol=1e-9, atol=1e-9)
    assert engine.reason is None


@pytest.mark.parametrize("settings", [{}, {"dtype": "float64"}, {"compile": False}, {"memory": ds.Memory(kind="gru")}])
def test_cuda_solves_and_loads_on_the_cpu(tmp_path, settings):
    before = torch.cuda.get_rng_state()
    solution = ds.solve(problems.Tracking(steps=10), quick(7, device="cuda", **settings))
    assert errors(solution)["regret"] < 0.002 and torch.equal(before, torch.cuda.get_rng_state())
    solution.save(tmp_path)
    x, w = points(solution.problem)
    for ours, theirs in zip(solution.at(0.5, x, w), ds.load(tmp_path).at(0.5, x, w)):
        torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_solution_answers_as_it_does_on_the_cpu(kind, tmp_path):
    problem, method = KINDS[kind][0](), KINDS[kind][1]
    solution = ds.solve(problem, quick(3, method=method, device="cuda"))
    assert solution.engine == ("torch" if solution.method == "cuts" else "native")
    solution.save(tmp_path)
    on_host, paths = ds.load(tmp_path, problem), solution.simulate(8)
    on_data = isinstance(problem, problems.Battery)
    given = {"s": torch.tensor(made_up_prices(9)).expand(8, -1, -1)} if on_data else {"w": paths.w}
    copies = pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution), ds.load(tmp_path, problem, device="cuda")
    for one in (solution, *copies):
        ours, theirs = (v.at(0, paths.x[:, 0], **given).value for v in (one, on_host))
        torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=2e-3, equal_nan=True)
    ours, theirs = (one.evaluate(256) for one in (solution, on_host))
    assert abs(ours.mean - theirs.mean) <= 5 * math.hypot(ours.stderr, theirs.stderr) + 1e-3 * abs(theirs.mean)
    assert solution.controller().step(paths.x[:, 0], s=given.get("s")).isfinite().all()
    assert math.isfinite(solution.certify(16).gap) and "reward" in solution._repr_html_()
    if on_data:
        assert solution.backtest().total == pytest.approx(on_host.backtest().total, rel=0.02)


@pytest.mark.parametrize("waits", [False, True])
def test_a_replayed_gradient_trains_the_same_policy(monkeypatch, waits):
    def reward(self, t, x, a, s):
        return problems.Tracking.running_reward(self, t, x, a, s) * (x.new_tensor(1.0) if waits else 1.0)

    problem, made, rewards = variant(problems.Tracking, running_reward=reward)(steps=6), [], []

    def replay(*arguments):
        made.append(Replay(*arguments))
        return made[-1]

    for stand_in in (replay, lambda function, device: function):
        monkeypatch.setattr("deepshjb.methods.actor.training.Replay", stand_in)
        rewards.append(ds.solve(problem, quick(2, method="actor", device="cuda", compile=False)).reward.mean)
    assert made and all((one.graph is None) == waits for one in made)
    assert rewards[0] == pytest.approx(rewards[1], rel=1e-4)


@pytest.mark.parametrize("method", ["networks", "actor"])
def test_the_commands(tmp_path, method):
    run(tmp_path, "train", *TINY, f"solver.method={method}", "device=cuda", "run_dir=run")
    first = json.loads((result := tmp_path / "run" / "result.json").read_text())["reward"]
    for path in (result, tmp_path / "run" / "solution.npz"):
        path.unlink()
    run(tmp_path, "resume", "run")
    assert json.loads(result.read_text())["reward"] == pytest.approx(first, rel=1e-4)
    for words in (["evaluate", "--paths=256", "--save=paths.csv"], ["certify", "--paths=16"], ["report"]):
        run(tmp_path, words[0], "run", "--device=cuda", *words[1:])


@pytest.mark.parametrize("kind", ["networks", "actor", "table"])
def test_a_policy_on_the_gpu_is_exported_for_the_cpu(tmp_path, kind):
    ds.solve(KINDS[kind][0](), quick(1, method=KINDS[kind][1], device="cuda")).export(tmp_path / "policy.pt2")
    program = torch.export.load(tmp_path / "policy.pt2")
    assert all(v.is_cpu for v in (*program.state_dict.values(), *program.constants.values()))
