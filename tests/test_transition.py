"""Controls that act on the noise, and models in discrete time."""

import limit_cases
import pytest
import torch
from judging import reference_of, regret
from support import points, quick

import deepshjb as ds
from deepshjb.problems import Hedge, Inventory, Merton, Tracking, tracking_reference
from deepshjb.solution.solution import policy_of


class Stepped(Tracking):
    """`tracking`, with its Euler step written out."""

    drift, diffusion = ds.Problem.drift, ds.Problem.diffusion

    def transition(self, t, x, a, s, news):
        return x + a / self.steps + 0.2 * news.dw + 0.3 * news.dw_private


def test_the_value_and_its_derivatives_match_the_closed_form():
    problem = Stepped(steps=8)
    solution, (x, w) = ds.solve(problem, quick(12, method="networks", fit_steps=16)), points(problem, 256)
    truth = tracking_reference.reference(problem).along(w.diff(dim=1).transpose(0, 1).double())(4, x.double(), None)
    found = solution.at(0.5, x, w)
    for name, exact in truth._asdict().items():
        assert (getattr(found, name) - exact).norm() < 0.08 * exact.norm(), name


@pytest.mark.parametrize(
    "problem, iterations, most",
    [
        (Inventory(), 12, 0.02),
        (Merton(steps=8), 14, 0.1),
        (Hedge(steps=8), 10, 0.03),
        (limit_cases.Portfolio(assets=4, steps=5), 10, 0.05),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, ds.Problem) else None,
)
def test_regret(problem, iterations, most):
    solution = ds.solve(problem, quick(iterations, method="networks", fit_steps=32))
    assert regret(policy_of(solution), reference_of(problem), 8192)["regret"] < most


@pytest.mark.parametrize("damage", [0.0, 0.5])
def test_the_bound_holds_for_a_poor_policy(damage):
    solution, generator = ds.solve(Inventory(), quick(2, method="networks")), torch.Generator().manual_seed(0)
    for weight in policy_of(solution).field.parameters():
        weight += damage * torch.randn(weight.shape, generator=generator)
    lost, certificate = regret(policy_of(solution), reference_of(Inventory()), 4096)["loss"], solution.certify()
    assert 0 < lost < certificate.gap + 3 * certificate.gap_stderr < torch.inf
