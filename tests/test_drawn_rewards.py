"""A `transition` that returns the step's reward beside the next state."""

import math

import pytest
import torch
from support import quick, variant

import deepshjb as ds

# A shortage costs 4 and a leftover 1, so the best order covers 80% of the demands.
BEST = 5 + float(torch.special.ndtri(torch.tensor(0.8)))
COST = 5 * math.exp(-((BEST - 5) ** 2) / 2) / math.sqrt(2 * math.pi)


class Newsvendor(ds.Problem):
    """Each step lasts half a unit of time, which must not scale the reward."""

    concave = True

    def __init__(self, steps=3, **more):
        super().__init__(steps / 2, steps, 1, 0, 1, ds.Box([0.0], [12.0]), **more)

    def initial_state(self, z):
        return z

    def transition(self, t, x, a, s, news):
        left = (a - 5 - news.dw_private * 2**0.5)[..., 0]
        return 0.5 * x, -torch.maximum(left, -4 * left)


@pytest.mark.parametrize("method", ["auto", "table", "actor", "networks"])
def test_a_method_finds_the_newsvendors_order(method):
    solution = ds.solve(Newsvendor(), ds.Settings(method=method, max_iterations=None if method == "auto" else 8))
    assert abs(solution.reward.mean + 3 * COST) < 4 * solution.reward.stderr + 0.02 * COST
    assert float(solution.at(0.5, torch.zeros(1, 1)).control) == pytest.approx(BEST, abs=0.15)
    assert solution.engine == "native" and solution.certificate.is_bound


def test_the_cuts_say_that_they_cannot():
    with pytest.raises(ds.SettingsError, match="none from transition"):
        ds.solve(Newsvendor(), ds.Settings(method="cuts"))


@pytest.mark.parametrize(("more", "weight"), [({"discount": 0.25}, 1.75), ({"forever": True, "steps": 1}, 2.0)])
def test_it_is_discounted_from_the_start_of_its_step_and_averaged_over_time(more, weight):
    solution = ds.solve(Newsvendor(**more), ds.Settings(method="table", max_iterations=2))
    assert abs(solution.reward.mean + weight * COST) < 4 * solution.reward.stderr + 0.01 * COST


def test_a_risk_measure_counts_it_and_the_controller_asks_for_it(tmp_path):
    def transition(self, t, x, a, s, news):
        return 0.5 * x, (a * (1 + news.dw_private * 2**0.5))[..., 0]

    problem = variant(Newsvendor, transition=transition, concave=False)(2, risk=ds.Entropic(0.5))
    solution = ds.solve(problem, ds.Settings(method="actor", max_iterations=5, evaluation_paths=8192))
    assert solution.reward.mean == pytest.approx(2.0, abs=0.1)  # each step earns a − a²/4, which is best at 2
    controller, x = solution.controller(), torch.zeros(1, 1)
    controller.step(x)
    with pytest.raises(ValueError, match="earned"):
        controller.step(x)
    assert torch.equal(controller.step(x, earned=[2.0]), solution.at(0.5, x, earned=[2.0]).control)


class Selling(ds.Problem):
    """Each step that it goes on pays a draw whose mean is 1, and stopping pays 2.5."""

    def __init__(self):
        super().__init__(4.0, 4, 1, 0, 1, None, stopping=True)

    def initial_state(self, z):
        return z

    def transition(self, t, x, a, s, news):
        return x, 1 + 0.3 * news.dw_private[..., 0]

    def stopping_reward(self, t, x, s):
        return 2.5 + 0 * t[..., 0]


def test_stopping_counts_it():
    solution = ds.solve(Selling(), quick(1))
    assert solution.reward.mean == pytest.approx(5.5, abs=0.02) and solution.certificate.gap < 0.02


def test_a_stored_run_knows_its_reward(tmp_path):
    ds.solve(Newsvendor(), quick(1)).save(tmp_path)
    assert ds.load(tmp_path, Newsvendor()).evaluate(2000).mean == pytest.approx(-3 * COST, rel=0.1)
    other = variant(Newsvendor, transition=lambda self, t, x, a, s, news: (0.5 * x, -a[..., 0]))
    with pytest.raises(ds.ProblemError, match="a reward from transition"):
        ds.load(tmp_path, other())


@pytest.mark.parametrize(
    ("reward", "words"),
    [(lambda x, a: a, r"transition, its reward: expected shape"), (lambda x, a: (a * a)[..., 0], "concave")],
)
def test_a_mistake_in_it_is_named(reward, words):
    with pytest.raises(ds.ProblemError, match=words):
        ds.check(variant(Newsvendor, transition=lambda self, t, x, a, s, news: (x, reward(x, a)))())
