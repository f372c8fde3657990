"""The parts that save time must not cost truth. No test here reads a clock."""

import copy
import math

import pytest
import torch
from cases import Constrained
from judging import regret
from support import variant

import deepshjb as ds
from deepshjb.bsde.field.least_squares import least_squares
from deepshjb.methods.networks.double_sampling import double_sample
from deepshjb.methods.networks.evaluation import simulate
from deepshjb.methods.networks.schedule import Schedule
from deepshjb.methods.networks.setup import NetworksState
from deepshjb.numerics.splines import time_basis
from deepshjb.solution.solution import policy_of
from deepshjb.solver.start import begin
from deepshjb.team import Team


@torch.no_grad()
def at_policy(solution, error=0.0):
    """A run at the solution's policy with its signal off by `error` standard units; its pool and its proposal."""
    settings = ds.Settings(method="networks", paths=1024)
    run = begin(solution.problem, settings, 1).first
    field = copy.deepcopy(policy_of(solution).field)
    if run.step.choices:
        field.head("dense").weight[:, 0, 0, -1] += error
    else:
        field.head("linear").weight[:, 0, 0, 0] += error
    current = run.validate(field, Schedule())
    state = NetworksState(policy=current.policy, current=current, anchor=current)
    pool = simulate(run, state)
    return run, state, pool, run.step.propose(current.policy, None, pool, 1.0, run.team)


@pytest.mark.parametrize("formula", [True, False], ids=["argmax", "proximal"])
def test_double_sampling_drops_the_labels_noise_and_keeps_a_true_loss(formula):
    kind = Constrained if formula else variant(Constrained, best_control=ds.Problem.best_control)
    solution = ds.solve(kind(steps=8, bound=2.0), ds.Settings(method="networks", max_iterations=7, evaluation_paths=32))
    found = {}
    for error in (0.0, 0.15):
        run, state, pool, proposal = at_policy(solution, error)
        noisy = float((proposal.shortfall * pool.fair[:256]).sum() / pool.fair[:256].sum())
        with torch.no_grad():
            found[error] = noisy, double_sample(run, state.current.policy, pool, proposal.residual, 0, noisy / 8)
    assert found[0.0][1] < found[0.0][0] / 2
    loss = regret(state.current.policy, Constrained(steps=8, bound=2.0).reference(), 8192)["loss"]
    assert found[0.0][1] < loss / 3 and loss / 2 < found[0.15][1] < 2 * loss


def test_double_sampling_that_would_be_too_dear_claims_nothing(tracking):
    run, state, pool, proposal = at_policy(tracking)
    assert double_sample(run, state.current.policy, pool, proposal.residual, 0, 1e-12) == math.inf


def test_a_linear_problem_ends_without_the_large_heads_unless_sharper_fields_are_asked_for(tracking):
    assert tracking.status == "converged" and "hidden" not in policy_of(tracking).field.in_use
    sharp = ds.solve(tracking.problem, ds.Settings(tolerance=1e-5, max_iterations=8, fit_steps=8, evaluation_paths=32))
    assert "hidden" in policy_of(sharp).field.in_use


def test_a_weak_signal_survives_many_idle_features_and_pure_noise_moves_little():
    generator = torch.Generator().manual_seed(0)
    features, noise = (torch.randn(40, 1, 256, n, generator=generator) for n in (30, 1))
    basis, tiers = time_basis(40, 13).float(), [0] * 2 + [2] * 28
    plain = 30 * 13 / (40 * 192)  # the error of unpenalised least squares
    for signal in (0.2 * features[..., :1], 0 * noise):
        data = basis, lambda k: features[k], signal + noise, torch.ones(40, 256)
        fitted = least_squares(*data, [1], Team(), tiers=tiers)[1]
        assert (fitted - signal).square().mean() < plain / 15
