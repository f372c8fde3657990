"""What keeps labels and fits usable under instability, heavy tails and short layers."""

import hard_cases
import pytest
import torch
from support import quick, variant

import deepshjb as ds
from deepshjb.bsde.field.least_squares import least_squares
from deepshjb.bsde.labels.adjoint import helpful_share
from deepshjb.bsde.labels.fading import traces
from deepshjb.checks import inspect
from deepshjb.model.noise import Stream
from deepshjb.model.rollout import hold
from deepshjb.numerics.splines import time_basis
from deepshjb.problems import DoubleWell, Storage, Tracking
from deepshjb.solver.start import begin
from deepshjb.team import Team


def start(problem):
    run = begin(problem, ds.Settings(method="networks"), 0).first
    return run, run.first_state().policy.field.units


def test_errors_fade_only_where_the_step_would_grow_them():
    run, units = start(DoubleWell(dim=4, steps=100))
    paths = hold(run.model, run.like, run.validation.noise(64))
    growth = 1 - 4 * run.model.problem.kappa * (3 * paths.x[:-1] ** 2 - 1) / 100
    found = traces(run.model, units, paths, coupled=False)
    assert (found[growth < 0.97] == 1).all()
    torch.testing.assert_close(found, growth.clamp(min=1) ** -2, atol=0.03, rtol=0)
    run, units = start(Tracking(steps=4))
    assert traces(run.model, units, hold(run.model, run.like, run.validation.noise(64)), coupled=False) is None


def test_an_unstable_linear_problem_keeps_its_optimum():
    """x' = 2x + a with costs x² + a², from x = 1. Riccati's recursion gives the reward."""

    class Unstable(ds.Problem):
        def initial_state(self, z):
            return 1 + 0 * z

        def drift(self, t, x, a, s):
            return 2 * x + a

        def running_reward(self, t, x, a, s):
            return -(x**2 + a**2).sum(-1)

    cost = 0.0
    for _ in range(10):
        cost = 0.1 + 1.2**2 * cost / (1 + 0.1 * cost)
    solution = ds.solve(Unstable(1.0, 10, 1, 0, 0, ds.Box([-50.0], [50.0])), quick(14, method="networks", fit_steps=8))
    assert solution.reward.mean == pytest.approx(-cost, rel=2e-3)


def test_a_control_variate_that_is_only_noise_is_dropped():
    _, units = start(Tracking(steps=4))
    surprise, noise = Stream(torch.empty(0), 0).normal(2, 4, 4096, 1)
    assert helpful_share(surprise + 0.3 * noise, surprise, units, noise) == 1
    assert helpful_share(surprise + 30 * noise, surprise, units, noise) < 0.01


def test_a_short_layer_is_fitted_beside_a_long_quiet_stretch():
    stream, steps = Stream(torch.empty(0), 0), 200
    x, noise = stream.normal(2, steps, 1, 128, 1)
    features = (1 - (x - torch.linspace(-3, 3, 25)).abs() * 4).relu()
    truth = 30 * (torch.arange(-steps + 1.0, 1) / 3).exp()[:, None, None, None] * (2 * x).sin()
    _, fitted = least_squares(
        time_basis(steps, 13).float(), lambda k: features[k], truth + noise, torch.ones(steps, 128), [1], Team()
    )
    assert (fitted - truth).square().sum() < 0.15 * truth.square().sum()


def test_a_chain_is_markov_and_a_barrier_is_not():
    def barrier(self, t, w):
        return 1.0 + (w.cummax(1).values > 1).to(w.dtype)

    assert inspect(hard_cases.Household(), ds.Settings()).markov
    assert not inspect(variant(hard_cases.Household, factors=barrier)(), ds.Settings()).markov


def test_soft_limits_get_the_proximal_step_and_a_cheap_control_does_not():
    assert [start(p)[0].step.name for p in (Storage(), Tracking(cost=0.002))] == ["proximal", "argmax"]
