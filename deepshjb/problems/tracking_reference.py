"""The exact solution of `tracking`, and each exact iterate."""

from ._linear_quadratic import LinearQuadratic, Model
from ._shared import loadings
from .tracking import Tracking


def reference(problem: Tracking, iterate: int | None = None) -> LinearQuadratic:
    model = Model(
        loadings(problem.kernel.cpu().double()),
        problem.cost,
        common=problem.common_noise,
        private=problem.private_noise,
        start_square=problem.initial_spread**2,
    )
    return LinearQuadratic(problem, model, iterate)
