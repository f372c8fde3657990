"""Whole problems on the engine: it gives torch's answers, and where it cannot, it says why and leaves them to torch."""

import copy
import itertools
from dataclasses import replace

import many_cases
import numpy as np
import pytest
import torch
from support import quick, variant

import deepshjb as ds
from deepshjb import problems
from deepshjb.checks import inspect
from deepshjb.controls import cover
from deepshjb.engine import Engine, Loop, Untraceable, gradients, machine, processors
from deepshjb.model import limits
from deepshjb.model.noise import Stream
from deepshjb.model.rollout import rollout, towards
from deepshjb.simulation.policy import follow
from deepshjb.solution.solution import policy_of
from deepshjb.solution.summary import summary_rows


def without_engine(model):
    model = copy.copy(model)
    model.engine = Engine("compared")
    return model


class Budget(ds.Problem):
    """Three controls of any set, under limits that they share."""

    def __init__(self, controls):
        super().__init__(1.0, 4, 1, 0, 1, controls)

    def initial_state(self, z):
        return 1 + 0.1 * z

    def transition(self, t, x, a, s, news):
        return 1 + 0.1 * (x - a[..., :1] + news.dw_private)

    def running_reward(self, t, x, a, s):
        return (a * a.new_tensor([1.0, 2.0, 3.0]) - x * a**2).sum(-1)

    def constraints(self, t, x, a, s):
        return torch.cat([x / 2 - a[..., 1:].sum(-1, keepdim=True), 2 * x - a[..., :1] - x * a[..., 1:2]], -1)


LIMITED = {
    "box": lambda: Budget(ds.Box([0.0] * 3, [2.0] * 3)),
    "whole": lambda: Budget(ds.Box([0] * 3, [9] * 3, whole=[True, False, False])),
    "finite": lambda: Budget(ds.Finite(list(itertools.product([0.0, 0.2, 1.0], repeat=3)))),
    "simplex": lambda: Budget(ds.Simplex(3)),
    "ball": lambda: Budget(ds.Ball(1.0, 3)),
    "depot": lambda: many_cases.Depot(3),
    "valley": lambda: problems.Valley(2, steps=6),
}


@pytest.mark.parametrize("name", LIMITED)
def test_every_control_set_and_shared_limits_play_as_in_torch(name, monkeypatch):
    monkeypatch.setattr(limits, "_TRACED_SWEEPS", limits._SWEEPS)  # where rows are degenerate, they decide the slope
    model = inspect(LIMITED[name](), ds.Settings(dtype="float64")).model
    like = torch.zeros((), dtype=torch.float64)
    noise, wanted = (
        model.draw(40, Stream(like)),
        cover(model.controls, 40 * model.steps, like).view(model.steps, 40, -1),
    )
    found = []
    for one in (model, without_engine(model)):
        paths = rollout(one, noise, one.factors(noise), towards(one, given := (0.9 * wanted).requires_grad_()))
        (slope,) = gradients(paths.total(one).sum(), [given])
        found.append([paths.x, paths.a, slope[..., int(name == "whole") :]])  # a whole number has no derivative
    assert model.engine.reason is None
    torch.testing.assert_close(found[0][:2], found[1][:2], rtol=0, atol=1e-6)
    assert ((found[0][2] - found[1][2]).abs() > 1e-3 * found[1][2].abs().max()).double().mean() < 0.02


SOLVED = {
    "networks": (lambda: problems.Tracking(steps=26), {}),
    "table": (lambda: problems.Swing(8, 10.0, 30.0), {}),
    "actor": (lambda: problems.SupplyChain(steps=8), {"method": "actor", "fit_steps": 4}),
    "risk": (lambda: problems.CostlyHedge(2, steps=4), {"method": "actor", "fit_steps": 4}),
    "stopping": (lambda: problems.MaxCall(2, steps=3), {"paths": 512}),
    "forever": (lambda: problems.LostSales(2, forever=True), {}),
}


@pytest.mark.parametrize("name", SOLVED)
def test_each_kind_of_policy_runs_natively_and_plays_as_in_torch(name):
    make, settings = SOLVED[name]
    problem = make()
    problem.concave = False
    solution = ds.solve(problem, quick(1, **settings))
    assert solution.engine == "native" == summary_rows(solution, {})["engine"]
    policy = policy_of(solution)
    noise = policy.model.draw(64, Stream(policy.like))
    ours, theirs = (follow(v, noise)[0] for v in (policy, replace(policy, model=without_engine(policy.model))))
    torch.testing.assert_close(ours.total(policy.model), theirs.total(policy.model), rtol=1e-3, atol=1e-5)
    assert torch.equal(ours.stopped, theirs.stopped)


def test_a_whole_solve_is_the_same_without_the_engine(tmp_path):
    native, plain = (ds.solve(problems.Tracking(steps=26), quick(3, compile=on)) for on in (True, False))
    assert native.reward.mean == pytest.approx(plain.reward.mean, rel=1e-4)
    plain.save(tmp_path)
    assert summary_rows(ds.load(tmp_path), {})["engine"] == "torch: compile is false"


def by_numpy(self, t, x, a, s):
    return a + torch.from_numpy(np.sin(t.numpy()))


def by_branch(self, t, x, a, s):
    return a + 1 if t.max() > 5 else a


@pytest.mark.parametrize(("drift", "words"), [(by_numpy, "out of torch"), (by_branch, "value in Python")])
def test_a_problem_that_cannot_be_traced_is_solved_in_torch_and_the_summary_names_its_line(drift, words):
    problem = variant(problems.Tracking, drift=drift)(steps=4)
    solution = ds.solve(problem, quick(2))
    assert solution.engine == "torch" and solution.reward == ds.solve(problem, quick(2, compile=False)).reward
    reason = summary_rows(solution, {})["engine"]
    assert words in reason and f"line {drift.__code__.co_firstlineno + 1}, in {drift.__name__}" in reason


class Hidden(torch.autograd.Function):
    """Its derivative leaves torch where no trace can see it."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, slope):
        return slope * torch.from_numpy(3 * ctx.saved_tensors[0].detach().numpy() ** 2)


def test_a_trace_that_differs_from_torch_is_not_used():
    reward = lambda self, t, x, a, s: -(Hidden.apply(x) * x + a**2).sum(-1)  # noqa: E731
    problem = variant(problems.Tracking, running_reward=reward, concave=False, best_control=ds.Problem.best_control)
    engine = inspect(problem(steps=4), ds.Settings()).model.engine
    assert not engine.is_on and "a derivative differs from torch's" in engine.reason


def test_a_kernel_that_cannot_be_built_leaves_the_run_to_torch(monkeypatch):
    def broken(self):
        raise Untraceable("the GPU's kernel failed")

    monkeypatch.setattr(processors.Cpu, "interpreted", property(broken))
    monkeypatch.setattr(machine, "code_for", machine.Code)
    solution = ds.solve(problems.Tracking(steps=4), quick(2))
    assert summary_rows(solution, {})["engine"] == "torch: the GPU's kernel failed" and solution.gain.mean > 0


def test_a_long_rollout_looks_at_the_clock_between_its_slices(monkeypatch):
    loop, looks = Loop(lambda x: [x + 1], [], 1000, torch.zeros(64, 1)), []
    monkeypatch.setattr(machine, "_SLICE", 64 * 100 * 12)  # a load, a sum and a store, on 100 steps
    monkeypatch.setattr(machine, "keep_time", lambda: looks.append(True))
    assert Engine().scan(loop)[0][:, 5, 0].tolist() == list(range(1001)) and len(looks) == 10


def test_a_long_chain_takes_the_steps_of_a_plain_loop():
    w, moves = Stream(torch.zeros(())).normal(5, 38, 2).cumsum(1), [[0.5, 0.3, 0.2], [0.1, 0.8, 0.1], [0.6, 0.0, 0.4]]
    chances, states = torch.special.ndtr(w.diff(dim=1)), [torch.ones(5, 2, dtype=torch.long)]
    for chance in chances.unbind(1):
        states.append((chance[..., None] > torch.tensor(moves).cumsum(1)[states[-1], :2]).sum(-1))
    assert torch.equal(
        ds.drivers.markov_chain(torch.arange(38.0)[:, None], w, moves, 1), torch.stack(states, 1).float()
    )
