"""The paper's theorems, on a problem whose every iterate has a closed form. docs/paper.md has the large version."""

from functools import partial

import paper
import pytest

from deepshjb.problems import Tracking, tracking_reference


@pytest.fixture(scope="module")
def iterates():
    problem = Tracking(steps=20)
    return paper.on_probes(problem, partial(tracking_reference.reference, problem), count=3, paths=8192)


def test_each_learned_iterate_is_the_exact_one(iterates):
    learned, exact, _ = iterates
    errors = (learned - exact).square().mean((1, 2)).sqrt() / exact.square().mean((1, 2)).sqrt()
    assert errors[0] < 0.01 and errors[1] < 0.01 and errors[2] < 0.008


def test_the_error_falls_faster_than_the_theorems_rate_and_the_value_rises(iterates):
    learned, _, optimum = iterates
    errors = (learned - optimum).square().mean(2).amax(1)
    assert (errors[1:] < errors[:-1] / 2).all() and (learned.diff(dim=0) > -0.02 * optimum.std()).float().mean() > 0.99
