"""Risk measures, against closed forms."""

import math

import pytest
import torch
from choice_cases import Newsvendor, Stakes
from support import quick, run, run_onnx

import deepshjb as ds
from deepshjb.model.at_risk import AtRisk, at_threshold
from deepshjb.model.noise import Stream
from deepshjb.risk import best_threshold
from deepshjb.simulation.plans import constant_rewards
from deepshjb.solver.start import prepare

RISK = ds.CVaR(0.3)


@pytest.fixture(scope="module")
def vendor():
    return ds.solve(Newsvendor(RISK), ds.Settings(evaluation_paths=65_536))


@pytest.mark.parametrize("seed", range(3))
def test_each_measure_is_its_certainty_equivalent(seed):
    rewards = Stream(torch.empty(0).double(), seed).normal(1000).exp()
    mean, worst = rewards.mean(), rewards.sort().values[:50].mean()
    for risk, value in [
        (ds.CVaR(0.05, 0.4), 0.6 * mean + 0.4 * worst),
        (ds.Entropic(0.7), -(-0.7 * rewards).exp().mean().log() / 0.7),
        (ds.MeanVariance(0.3), mean - 0.3 * rewards.var(correction=0)),
    ]:
        c = best_threshold(risk, rewards)
        assert float(c + risk.utility(rewards - c).mean()) == pytest.approx(float(value), abs=1e-6)


def test_the_newsvendor_orders_less_and_the_figures_say_why(vendor):
    assert vendor.at(0.0, [[0.0]]).control.item() == pytest.approx(20, abs=3) and vendor.certificate is None
    assert vendor.status == "converged"
    assert vendor.reward.mean == pytest.approx(20, abs=0.2 + 3 * vendor.reward.stderr)
    assert vendor.tail.worst.mean == pytest.approx(vendor.reward.mean, abs=0.3 + 3 * vendor.tail.worst.stderr)
    assert vendor.tail.mean.mean == pytest.approx(34, abs=4) and isinstance(vendor.problem, Newsvendor)


@pytest.mark.parametrize("method", ["cuts", "networks"])
def test_the_other_methods(method):
    solution = ds.solve(
        Newsvendor(RISK), ds.Settings(method=method, max_iterations=24, evaluation_paths=8192, fit_steps=16)
    )
    assert solution.reward.mean > 18.5 and not solution.certify(64).is_bound


@pytest.mark.parametrize("risk", [ds.MeanVariance(1.0), ds.Entropic(1.0, of="terminal")], ids=["variance", "entropic"])
def test_free_stakes(risk):
    problem = Stakes(risk, steps=2)
    solution = ds.solve(problem, quick(4))
    assert solution.evaluate(200_000).mean == pytest.approx(problem.best(risk), rel=0.05)


def test_earned_reaches_the_policy_from_queries_the_controller_and_an_export(tmp_path):
    class Paid(Stakes):
        def running_reward(self, t, x, a, s):
            return -0.01 * a[..., 0] ** 2

    solution, x = ds.solve(problem := Paid(ds.MeanVariance(1.0), steps=2), quick(3)), torch.zeros(2, 1)
    solution.save(tmp_path)
    again, controller = ds.load(tmp_path, problem), solution.controller()
    earned = -0.01 * controller.step(x)[:, 0] ** 2
    torch.testing.assert_close(controller.step(x), again.at(1.0, x, earned=earned).control)
    poor, rich = solution.at(1.0, x, earned=[-0.2, 0.2]).control[:, 0]
    assert poor > rich + 0.1 and again.tail == solution.tail
    with pytest.raises(ValueError, match="earned: expected"):
        solution.at(1.0, x)
    with pytest.raises(ds.ProblemError, match="does not match the run"):
        ds.load(tmp_path, Paid(ds.MeanVariance(2.0), steps=2))
    solution.export(tmp_path / "policy.onnx")
    found = run_onnx(tmp_path / "policy.onnx", 1, x=x, earned=earned)
    torch.testing.assert_close(found, again.at(1.0, x, earned=earned).control, atol=5e-3, rtol=0)


def test_the_command_reports_the_tail_and_says_when_it_is_thin(tmp_path):
    job = ["problem=retirement", "problem.steps=3", "solver.max_iterations=2", "solver.evaluation_paths=256"]
    text = run(tmp_path, "train", *job, "run_dir=r").stdout
    assert "worst 0.05" in text and "The tail has too few paths" in text
    run(tmp_path, "report", "r")


def test_bad_measures_are_named():
    for make, words in [
        (lambda: ds.CVaR(0), "tail"),
        (lambda: ds.Entropic(-1), "aversion"),
        (lambda: ds.CVaR(of="all"), "of"),
    ]:
        with pytest.raises(ds.ProblemError, match=f"risk: {words} must be"):
            make()


class Steer(ds.Problem):
    """Every reward is negative, and far below the threshold the utility is too large to add and subtract."""

    def __init__(self, bound):
        super().__init__(3.0, 3, 1, 0, 1, ds.Box([-bound], [bound]), risk=ds.Entropic(1.0))

    def initial_state(self, z):
        return z

    def transition(self, t, x, a, s, news):
        return x + a + 0.3 * news.dw_private

    def running_reward(self, t, x, a, s):
        return -0.5 * a[..., 0] ** 2

    def terminal_reward(self, x, s):
        return -(x[..., 0] - 1).abs()


@pytest.mark.parametrize("bound", [5.0, 500.0])
def test_a_ruinous_control_earns_its_certainty_equivalent(bound):
    checked = prepare(Steer(bound), quick(1))
    model, controls = at_threshold(checked.model, 0.0), torch.linspace(-bound, bound, 21)[:, None]
    noise = model.draw(256, Stream(controls, "ruin"))
    ends = noise.z[:, 0] + 3 * controls.double() + 0.3 * noise.dw_private.sum((0, 2))
    rewards = -1.5 * controls.double() ** 2 - (ends - 1).abs()
    wanted = -((-rewards).logsumexp(1) - math.log(256))
    torch.testing.assert_close(constant_rewards(model, controls, noise).mean(1), wanted, rtol=1e-4, atol=1e-4)
    assert 0 < checked.baseline_control.item() < 0.6


def test_paths_that_meet_at_the_threshold_share_its_gradient():
    """Without the blur, the lowest of them by rounding would get a slope of 20, and the others none."""
    surplus = torch.cat([1e-5 * Stream(torch.empty(0), 0).normal(500), torch.linspace(1, 5, 500)]).requires_grad_()
    problem, order = AtRisk(Newsvendor(ds.CVaR(0.05))), torch.randperm(1000, generator=torch.Generator().manual_seed(0))
    rewards = problem.blurred(torch.zeros(1000), surplus[order], torch.ones(1000), torch.tensor(0.1))
    (slopes,) = torch.autograd.grad(rewards.sum(), surplus)
    assert slopes.max() <= 2.5 and (slopes[:500] > 0).float().mean() > 0.7 and not slopes[500:].any()
    assert slopes.mean() == pytest.approx(1, abs=0.02)
