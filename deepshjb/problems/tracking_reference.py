"""The exact solution of `tracking`, and each exact iterate."""

from ..drivers import loadings
from ._linear_quadratic import Coefficients, LinearQuadratic
from .tracking import Tracking


def reference(problem: Tracking, iterate: int | None = None) -> LinearQuadratic:
    coefficients = Coefficients(
        loadings(problem.kernel.cpu().double()),
        problem.cost,
        common=problem.common_noise,
        private=problem.private_noise,
        start_square=problem.initial_spread**2,
    )
    return LinearQuadratic(problem, coefficients, iterate)
