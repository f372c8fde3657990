"""Open a run's folder for a command. Nothing that the folder names is imported without --trust."""

from argparse import Namespace
from importlib import import_module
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
    return load(arguments.folder, stored_problem(arguments), trust=arguments.trust, device=arguments.device or "auto")


def options_of(arguments: Namespace) -> dict[str, dict[str, Any]]:
    """The command line's data.KEY=VALUE and problem.KEY=VALUE."""
    found: dict[str, dict[str, Any]] = {"data": {}, "problem": {}}
    for text in arguments.options:
        key, equals, value = text.lstrip("+").partition("=")
        group, _, key = key.partition(".")
        if not (equals and key and group in found):
            raise SettingsError(f"expected data.KEY=VALUE or problem.KEY=VALUE, found {text!r}")
        found[group][key] = OverridesParser.create().parse_override(f"key={as_value(value)}").value()
    return found


def other_policy(arguments: Namespace) -> Any:
    """What `--policy` names: a run's folder, or a function. The user typed its name, so it is imported."""
    module, colon, name = arguments.policy.rpartition(":")
    if Path(arguments.policy).is_dir() or not colon:
        return stored_solution(Namespace(**vars(arguments) | {"folder": arguments.policy}))
    allow_local_imports()
    try:
        return getattr(import_module(module.removesuffix(".py")), name)
    except (ImportError, AttributeError) as error:
        raise SettingsError(f"--policy: cannot import {arguments.policy}: {error}") from error


def stored_series(arguments: Namespace) -> Series:
    """The file `--data`, read as the run's own was, but for the options on the command line."""
    path = Path(arguments.folder) / CONFIG
    section = dict(read_yaml(path)[0].get("data") or {}) if path.exists() else {}
    section.pop("last_row", None)  # it belongs to the other file
    section |= options_of(arguments)["data"]
    series = series_from(section | {"path": arguments.data})
    assert series is not None
    return series
