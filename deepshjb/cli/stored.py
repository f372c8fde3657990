"""Open a run's folder for a command. Nothing that the folder names is imported without --trust."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from ..errors import RunError, SettingsError
from ..problem import Problem
from ..runs.folder import CONFIG
from ..series import Series
from ..solution.data import read_data
from ..solution.manifest import GALLERY, read_manifest, rebuild
from ..solution.solution import Solution, load
from .compose import as_value
from .data import series_from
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
            stored = {key: value for key, value in read_data(folder).items() if key == "data" and not section.get(key)}
            return problem_from(section | stored | changes)
    return rebuild(manifest, folder, trust=arguments.trust, **changes)


def stored_solution(arguments: Namespace) -> Solution:
    return load(arguments.folder, stored_problem(arguments), device=arguments.device or "auto")


def stored_series(arguments: Namespace) -> Series:
    """The file `--data`, read as the run's own was, but for the options on the command line."""
    path = Path(arguments.folder) / CONFIG
    section = dict(read_yaml(path)[0].get("data") or {}) if path.exists() else {}
    section.pop("last_row", None)  # it belongs to the other file
    for text in arguments.options:
        key, equals, value = text.lstrip("+").partition("=")
        if not (equals and key.startswith("data.")):
            raise SettingsError(f"expected data.KEY=VALUE, found {text!r}")
        section[key.removeprefix("data.")] = OverridesParser.create().parse_override(f"key={as_value(value)}").value()
    series = series_from(section | {"path": arguments.data})
    assert series is not None
    return series
