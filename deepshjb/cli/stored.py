"""Open a run's folder for a command. Nothing that the folder names is imported without --trust."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser

from ..calendar import columns_by_name
from ..errors import DataError, RunError, SettingsError
from ..problem import Problem, scenarios_of
from ..runs.folder import CONFIG
from ..scenarios import Scenarios
from ..series import Series
from ..simulation.policy import Policy
from ..solution.data import read_data
from ..solution.manifest import GALLERY, read_manifest, rebuild
from ..solution.query import columns_for
from ..solution.questions import history_for
from ..solution.solution import Solution, load, policy_of
from .compose import as_value
from .data import options_from, series_from
from .schema import allow_local_imports, function_named, problem_from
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
    if Path(arguments.policy).is_dir() or ":" not in arguments.policy:
        return stored_solution(Namespace(**vars(arguments) | {"folder": arguments.policy}))
    return function_named("--policy", arguments.policy)


def stored_scenarios(arguments: Namespace, solution: Solution) -> tuple[Scenarios | None, Series | None]:
    """From the file `--data`. The problem makes them itself if it takes `data`, since it may derive its own columns."""
    if not arguments.data:
        for key in options_of(arguments)["data"]:
            raise SettingsError(f"data.{key}: options for reading a file go with --data")
        return None, None
    policy, own = policy_of(solution), scenarios_of(solution.problem)
    values = torch.from_numpy((series := _stored_series(arguments, policy)).values)
    if own and getattr(solution.problem, "data", None) is not None and values.ndim == 3 - own.is_history:
        with suppress(RunError):  # it has no such argument
            made = scenarios_of(stored_problem(arguments, data=values)) or own
            if not made.is_history:
                return made, series
            values = made.rows
    if values.ndim == 3:
        return Scenarios(values, policy.model.source.past), series
    policy.model.calendar.require_step(series.times)
    history = history_for(policy, Scenarios.from_history(values, 1)._label(None, series.times))
    return history._label(policy.model.calendar.names, None), series.from_row(len(values) - len(history.rows))


def _stored_series(arguments: Namespace, policy: Policy) -> Series:
    """Read as the run's own file was, but for the options on the command line. Those may choose other columns."""
    path, given = Path(arguments.folder) / CONFIG, options_of(arguments)["data"]
    section = dict(read_yaml(path)[0].get("data") or {}) if path.exists() else {}
    section.pop("last_row", None)  # it belongs to the other file
    series = series_from(section | given | {"path": arguments.data})
    assert series is not None
    calendar = policy.model.calendar
    trained = [name for name in calendar.columns or calendar.names or () if not name.startswith("column ")]
    if "columns" in given or not series.names or series.names[0].startswith("column "):
        return series
    try:  # a name's start may have chosen the column, while the rest of the name differs from year to year
        by_start = all(isinstance(name, str) for name in options_from(section).wanted or [0])
        index = (
            columns_by_name(series.names, trained, strict=not by_start)
            if trained
            else columns_for(policy, series.names)
        )
    except DataError as error:
        raise DataError(f"{arguments.data}: {error} That is data.columns=[NAME,...].") from error
    return series._replace(values=series.values[:, index], names=np.array(series.names)[index].tolist())
