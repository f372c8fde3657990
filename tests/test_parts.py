"""The solver's parts, each on its own."""

import math

import pytest
import torch

import deepshjb as ds
from deepshjb.bsde.field.field import EARLY, FULL
from deepshjb.bsde.field.fit import Fit
from deepshjb.methods.networks.evaluation import simulate
from deepshjb.methods.networks.improvement.argmax import step_size_for, stiffness
from deepshjb.methods.networks.review import clear_loss
from deepshjb.methods.networks.schedule import TOP, Round, Schedule, after_round
from deepshjb.problems import Tracking
from deepshjb.problems.tracking_reference import reference as exact_tracking
from deepshjb.simulation.tally import Estimate
from deepshjb.solver.start import begin
from deepshjb.team import Team

PROBLEM = Tracking(steps=6)


@pytest.fixture(scope="module")
def first():
    """A run at a⁰, and a large pool."""
    settings = ds.Settings(paths=20_000, evaluation_paths=512)
    with torch.no_grad():
        run = begin(PROBLEM, settings, 0).first
        state = run.first_state()
        return run, state, simulate(run, state)


def test_labels_scatter_around_the_exact_value_and_its_derivatives(first):
    pool = first[2]
    oracle, fair = exact_tracking(PROBLEM, 0).along(pool.paths.dw.double()), pool.fair > 0
    for k in (0, 3):
        truth = oracle(k, pool.x[k].double(), None)
        for name in ("value", "gradient", "psi"):
            error = (getattr(pool.labels, name)[k] - getattr(truth, name))[fair].flatten()
            for moment in (error, error * pool.x[k, fair, 0]):
                assert moment.mean().abs() < 4 * moment.std() / len(moment) ** 0.5


def test_bumped_paths_measure_the_exact_stiffness(first):
    """Under a = 0, v_xx is minus the time left after the step, so κ = dt·(that time)/cost."""
    run, _, pool = first
    kappa = stiffness(run.model, pool, torch.zeros_like(pool.x))
    exact, counted = (5 - pool.bumps.step) / 6 / 6 / PROBLEM.cost, ~kappa.isnan()
    assert counted.sum() > 50
    torch.testing.assert_close(kappa[counted], exact[counted], atol=0.02, rtol=0.02)
    assert step_size_for(torch.full((9,), 3.0), 1.0, switching=False) == 0.25


def test_the_field_is_the_sum_of_the_heads_in_use(first):
    run, state, pool = first
    field, generator = run.new_field(), torch.Generator().manual_seed(0)
    field.units = state.current.policy.field.units
    for parameter in field.parameters():
        parameter += 0.1 * torch.randn(parameter.shape, generator=generator)

    def gradient(*heads):
        field.in_use = heads
        return field(pool.x[:, :9], pool.context[:, :9], slice(None)).gradient

    parts = [gradient(name) for name in FULL[:4]]
    assert all(part.abs().max() > 0.01 for part in parts)
    torch.testing.assert_close(gradient(*FULL), sum(parts))


def test_least_squares_moves_only_heads_in_use_and_recovers_a_linear_target(first):
    run, _, pool = first
    field, target = run.new_field(), torch.zeros_like(pool.now)
    target[..., 0] = 2 * pool.x[..., 0] - pool.context[..., 0] * pool.paths.t[..., 0]
    fit = Fit(field, pool.x, pool.context, pool.weight, target, torch.zeros_like(target), Team())
    fit.solve("dense", "hidden")
    assert field.in_use == EARLY and not fit.now.any()
    fit.solve("linear")
    fit.refresh()
    assert fit.errors()[0] < 1e-5


def finish_round(schedule, gain=0.0, error=0.5, shortfall=0.0, helpful=False):
    schedule = schedule.accepted(1.0, [error] * 3, harmful=False, helpful=helpful)
    return after_round(schedule, Round(Estimate(gain, 0.001, 100), Estimate(gain, 0.0, 100), shortfall, 0.0), FULL)


def test_effort_rises_only_without_progress():
    schedule = finish_round(Schedule(level=1, lowest=[0.5] * 3), gain=0.1, shortfall=0.1)
    assert schedule.level == 1
    assert finish_round(schedule, error=0.1, shortfall=0.1).level == 1
    assert finish_round(schedule, shortfall=0.1).level == 2


def test_the_guess_is_the_labels_shortfall_until_large_pools_stand_still():
    assert finish_round(Schedule(), shortfall=1e-4).guess <= 1e-4
    assert finish_round(Schedule(level=1, left=(0.0, 0.0)), shortfall=0.1).guess == pytest.approx(0.1)
    assert finish_round(Schedule(level=TOP, left=(0.0, 0.0)), shortfall=0.1).guess == 0  # the labels are noisy
    assert finish_round(Schedule(level=TOP, left=(0.0, 0.0)), gain=0.01, shortfall=0.1).guess > 0.01


def test_with_all_heads_only_a_clear_gain_keeps_the_first_level():
    for helpful in (True, False):
        assert finish_round(Schedule(), gain=0.1, shortfall=0.1, helpful=helpful).level == (not helpful)


def test_short_steps_do_not_end_a_round():
    schedule = Schedule().accepted(0.1, [0.5] * 3, harmful=True, helpful=False)
    assert not schedule.round_is_over and schedule.trust < 1


@pytest.mark.parametrize(
    "gain, noise, ruinous",
    [(0.1, 0.01, False), (-0.05, 0.001, False), (-0.5, 0.01, True), (-50.0, 40.0, True), (math.nan, 0.0, True)],
)
def test_a_step_is_judged_by_its_gain_and_its_noise(gain, noise, ruinous):
    assert (clear_loss(Estimate(gain, noise, 100), 1.0) > 0.15) == ruinous
