"""The exact solution of `fbm_tracking`: the target is −B^H."""

from ._linear_quadratic import Coefficients, LinearQuadratic
from .fbm_tracking import FbmTracking


def reference(problem: FbmTracking) -> LinearQuadratic:
    return LinearQuadratic(problem, Coefficients(-problem.loadings.cpu().double(), problem.cost))
