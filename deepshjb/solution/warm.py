"""What `start=` may be."""

import os
from pathlib import Path
from typing import Any

from ..errors import ProblemError, RunError
from ..problem import Problem
from ..settings import Settings
from ..simulation.agents import policy_agent, rule_agent
from ..simulation.given import Followed, Valued
from ..simulation.start import Start
from ..solver.contest import pack_policy
from .data import read_data
from .manifest import GALLERY, read_manifest
from .solution import Solution, load, method_of, policy_of

START = "start"  # in a run's folder: its copy of the solution that it started from


def start_from(start: Any, problem: Problem, settings: Settings) -> Start | None:
    """From a solution, a run's folder, or rule(t, x, s). Nothing that a folder names is imported, but the gallery."""
    if isinstance(start, str | os.PathLike):
        start = start_solution(start, problem, settings)
    if isinstance(start, Solution):
        steps = sum(record.fit_steps for record in start.history if record.method == start.method)
        policy = policy_of(start)
        header, tensors = pack_policy(method_of(start), policy)
        sizes = {name: start.settings._as_dict()[name] for name in ("network", "memory")}
        header["method"] |= {"sizes": sizes}
        plain = policy.plain if isinstance(policy, Valued) else policy
        rule = plain.function if isinstance(plain, Followed) else None
        return Start(policy_agent(policy), policy, start.method, steps, stored=(header, tensors), own_rule=rule)
    if start is not None and not callable(start):
        raise ProblemError(f"start must be a Solution, a run's folder or rule(t, x, s), found a {type(start).__name__}")
    return None if start is None else Start(rule_agent(start), rule=start)


def start_solution(folder: str | os.PathLike[str], problem: Problem, settings: Settings) -> Solution:
    manifest = read_manifest(Path(folder))
    stored = _stored_problem(Path(folder), problem)
    network = manifest["settings"]["network"].get("module")
    if (network and settings.network.module is None) or (stored is None and manifest["problem"]["module"] != GALLERY):
        raise RunError(
            f"start: the run in {folder} has a {'network' if network else 'problem'} of its own, and importing that "
            "would run its code. "
            + ("Give the same network.module here, or open" if network else "Open")
            + " the run yourself, as start=deepshjb.load(folder, trust=True)."
        )
    return load(folder, stored, module=settings.network.module)


def _stored_problem(folder: Path, problem: Problem) -> Problem | None:
    """If the run's problem is of the same class as the new one, that class builds it again."""
    stored, kind = read_manifest(folder)["problem"], type(problem)
    if stored["module"] == GALLERY or stored.get("name") != kind.__qualname__:
        return None
    return problem if stored.get("arguments") is None else kind(**stored["arguments"] | read_data(folder))
