import copy

import cases
import pytest
import torch
from support import errors, quick, variant

import deepshjb as ds
from deepshjb.bsde.field.field import FULL
from deepshjb.problems import Storage, Tracking
from deepshjb.problems._accuracy import reference_for
from deepshjb.solution.solution import policy_of


def damaged(solution, seed, size):
    solution, generator = copy.deepcopy(solution), torch.Generator().manual_seed(seed)
    policy_of(solution).field.in_use = FULL
    for weight in policy_of(solution).field.parameters():
        weight += size * torch.randn(weight.shape, generator=generator)
    return solution


@pytest.mark.parametrize(
    "problem",
    [Tracking(steps=8), cases.Constrained(steps=8, wobble=0.4, bound=0.6), Storage(0.5, steps=12)],
    ids=["plain", "state-dependent noise and binding bounds", "stiff"],
)
def test_the_bound_holds_for_any_policy(problem):
    optimum = (problem.reference() if hasattr(problem, "reference") else reference_for(problem)).optimum
    trained, below = ds.solve(problem, quick(8, method="networks")), 0
    policies = [trained, *(ds.solve(problem, quick(1, method="networks"), seed=seed) for seed in range(4))]
    policies += [damaged(trained, seed, size) for seed in range(4) for size in (0.01, 0.1, 0.5)]
    for seed, solution in enumerate(policies):
        reward, certificate = solution.evaluate(20_000, seed=seed), solution.certify(512, seed=seed)
        assert certificate.is_bound
        assert reward.mean + certificate.gap >= optimum - 4 * (reward.stderr + certificate.gap_stderr)
        below += reward.mean < optimum - 8 * reward.stderr
    assert below >= 6  # or a gap of zero would pass


def test_the_bound_is_tight_and_tracks_the_true_regret(tracking):
    gain = tracking.reward.mean - cases.idle_reward(tracking.problem)
    assert 0 < tracking.certificate.gap < 0.01 * gain
    worse = damaged(tracking, 0, 0.003)
    regret = errors(worse, paths=8192)["regret"]
    assert 0.9 * regret < worse.certify().gap / gain < 30 * regret


def test_training_to_a_certified_gap():
    solution = ds.solve(Tracking(steps=8), ds.Settings(target_gap=1e-3, evaluation_paths=512))
    assert solution.status == "converged" and solution.certificate.gap < 1e-3 and len(solution.history) < 6
    assert ds.solve(Tracking(steps=8), quick(2, target_gap=1e-12)).status == "max_iterations"


def test_without_concavity_there_is_only_an_estimate():
    problem = variant(Tracking, concave=False)(steps=8)
    solution = ds.solve(problem, quick(1))
    estimate, lost = solution.certify(4096), reference_for(Tracking(steps=8)).optimum - solution.evaluate().mean
    assert not estimate.is_bound and "not a bound" in str(estimate)
    assert 0.5 * lost < estimate.gap < 1.2 * lost


def test_the_time_step_bias_is_what_the_exact_sums_say():
    """With f = t and no control worth using, the reward is a left Riemann sum of t."""
    clock = variant(Tracking, running_reward=lambda self, t, x, a, s: (t - a**2 / 20)[..., 0])
    solution = ds.solve(clock(steps=4), quick(1))
    assert solution.time_step_bias(clock(steps=16), 64).mean == pytest.approx(15 / 32 - 3 / 8, abs=1e-5)
    assert solution.time_step_bias(clock(steps=4), 64).mean == pytest.approx(0, abs=1e-6)
    with pytest.raises(ds.ProblemError, match="multiple of 4"):
        solution.time_step_bias(clock(steps=6))
