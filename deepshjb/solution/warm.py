"""What `start=` may be."""

import os
from pathlib import Path
from typing import Any

from ..errors import ProblemError
from ..problem import Problem
from ..settings import Settings
from ..simulation.agents import policy_agent, rule_agent
from ..simulation.start import Start
from .data import read_data
from .manifest import GALLERY, read_manifest
from .solution import Solution, load, policy_of


def start_from(start: Any, problem: Problem, settings: Settings) -> Start | None:
    """From a solution, a run's folder, or rule(t, x, s). Nothing that a folder names is imported, but the gallery."""
    if isinstance(start, str | os.PathLike):
        start = load(start, _stored_problem(Path(start), problem), module=settings.network.module)
    if isinstance(start, Solution):
        steps = sum(record.fit_steps for record in start.history if record.method == start.method)
        return Start(policy_agent(policy_of(start)), policy_of(start), start.method, steps)
    if start is not None and not callable(start):
        raise ProblemError(f"start must be a Solution, a run's folder or rule(t, x, s), found a {type(start).__name__}")
    return None if start is None else Start(rule_agent(start))


def _stored_problem(folder: Path, problem: Problem) -> Problem | None:
    """If the run's problem is of the same class as the new one, that class builds it again."""
    stored, kind = read_manifest(folder)["problem"], type(problem)
    if stored["module"] == GALLERY or stored.get("name") != kind.__qualname__:
        return None
    return problem if stored.get("arguments") is None else kind(**stored["arguments"] | read_data(folder))
