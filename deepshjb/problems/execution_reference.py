"""`execution` with constant liquidity: the linear-quadratic policy, projected on the bounds.

`optimum` ignores the bounds, so it is an upper bound, and tight while they are slack.
"""

from ..drivers import loadings
from ._linear_quadratic import Coefficients, LinearQuadratic
from .execution import Execution


def reference(problem: Execution) -> LinearQuadratic | None:
    if problem.liquidity_vol:
        return None
    coefficients = Coefficients(
        loadings(problem.signal_kernel.cpu().double()),
        2 * problem.impact,
        state=2 * problem.risk,
        target=0.0,
        terminal=2 * problem.leftover,
        start_square=problem.shares**2,
        sign=-1.0,
    )
    return LinearQuadratic(problem, coefficients)
