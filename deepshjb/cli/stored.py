"""Open a run's folder for a command. Nothing that the folder names is imported without --trust."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..errors import RunError
from ..problem import Problem
from ..runs.folder import CONFIG
from ..solution.manifest import GALLERY, read_manifest, rebuild
from ..solution.solution import Solution, load
from .schema import allow_local_imports, problem_from
from .sources import read_yaml


def stored_problem(arguments: Namespace, **changes: Any) -> Problem:
    folder = Path(arguments.folder)
    manifest = read_manifest(folder)
    if arguments.trust:
        allow_local_imports()
        if manifest["problem"]["module"] != GALLERY and (folder / CONFIG).exists():
            section = read_yaml(folder / CONFIG)[0].get("problem")
            if not isinstance(section, dict):
                raise RunError(f"{folder / CONFIG} is truncated or damaged: it names no problem")
            return problem_from(section | changes)
    return rebuild(manifest, trust=arguments.trust, **changes)


def stored_solution(arguments: Namespace) -> Solution:
    return load(arguments.folder, stored_problem(arguments), device=arguments.device or "auto")
