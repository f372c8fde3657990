"""The exact solution of `fbm_tracking`: the target is −B^H."""

from ._linear_quadratic import LinearQuadratic, Model
from .fbm_tracking import FbmTracking


def reference(problem: FbmTracking) -> LinearQuadratic:
    return LinearQuadratic(problem, Model(-problem.loadings.cpu().double(), problem.cost))
