"""Stochastic optimal control with memory. The names in `__all__` are the public interface.

So are the modules `drivers` and `problems`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

if TYPE_CHECKING:
    from .checks import check
    from .controls import Ball, Box, ControlSet, Finite, Simplex
    from .errors import DataError, ProblemError, RunError, SettingsError
    from .family.family import Family, solve_many
    from .loading import load
    from .problem import Problem
    from .risk import CVaR, Entropic, MeanVariance
    from .runs.monitor import TensorBoard
    from .scenarios import Scenarios
    from .series import read_frame, read_series
    from .settings import Memory, Network, Settings
    from .solution.callback import Callback
    from .solution.gym import environment
    from .solution.solution import Solution
    from .solution.solve import solve

# Imported on first use, so that `deepshjb --help` does not wait for torch.
_HOMES = {
    "checks": ["check"],
    "controls": ["Ball", "Box", "ControlSet", "Finite", "Simplex"],
    "errors": ["DataError", "ProblemError", "RunError", "SettingsError"],
    "problem": ["Problem"],
    "risk": ["CVaR", "Entropic", "MeanVariance"],
    "runs.monitor": ["TensorBoard"],
    "scenarios": ["Scenarios"],
    "series": ["read_frame", "read_series"],
    "settings": ["Memory", "Network", "Settings"],
    "solution.solution": ["Solution"],
    "loading": ["load"],
    "family.family": ["Family", "solve_many"],
    "solution.callback": ["Callback"],
    "solution.gym": ["environment"],
    "solution.solve": ["solve"],
}

__all__ = [
    "Ball",
    "Box",
    "CVaR",
    "Callback",
    "ControlSet",
    "DataError",
    "Entropic",
    "Family",
    "Finite",
    "MeanVariance",
    "Memory",
    "Network",
    "Problem",
    "ProblemError",
    "RunError",
    "Scenarios",
    "Settings",
    "SettingsError",
    "Simplex",
    "Solution",
    "TensorBoard",
    "check",
    "environment",
    "load",
    "read_frame",
    "read_series",
    "solve",
    "solve_many",
]


def __getattr__(name: str) -> Any:
    if name == "drivers":
        return import_module(".drivers", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'deepshjb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "drivers", "__version__"]
