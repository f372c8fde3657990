"""deepshjb train family=FILE"""

import inspect
import shlex
import signal
import sys
import time
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import DataError, ProblemError, RunError, SettingsError, suggest
from ..family.family import Family
from ..family.member import Recipe
from ..family.rows import MOST_MEMBERS, Row, argument_for, made, rows_from
from ..family.stored import read_rows, write_family
from ..runs.export import write_table
from ..runs.folder import RESULT, create
from ..runs.lock import locked
from ..series.options import Options
from ..series.records import read_records
from ..series.table import Series
from ..settings import Settings
from ..solution.files import write_json
from ..solution.manifest import is_in_gallery
from .check import as_yaml
from .data import labelled, series_if_present, series_of
from .launch import is_distributed
from .schema import Job, call_of, function_named, hint_of, with_data

TABLE = "family.csv"
_KEYS = "path", "sheet", "encoding", "separator", "decimal", "last_row"
_NAMED = 5  # members with a fault that are printed


class Members(NamedTuple):
    recipe: Recipe
    rows: list[Row]
    faults: dict[int, str]  # of the members that cannot be made

    def summary(self) -> str:
        lines = [f"  member {i}: {words}" for i, words in list(self.faults.items())[:_NAMED]]
        return "\n".join([f"Family: {len(self.rows):,} members, {len(self.faults):,} of them invalid", *lines])


def family_job(config: dict[str, Any], settings: Settings) -> Job:
    """The file's columns take the place of the config's `problem` keys."""
    section = config["family"] if isinstance(config["family"], dict) else {"path": config["family"]}
    for key in section.keys() - _KEYS:
        raise SettingsError(f"unknown key family.{key}. {suggest(key, _KEYS)}")
    if not isinstance(section.get("path"), str):
        raise SettingsError(f"family must name a file, such as products.csv, found {config['family']!r}")
    path, series = Path(section["path"]).expanduser().absolute(), series_of(config)
    config["family"] = section | {"path": str(path)}
    target, shared = call_of("problem", with_data(config["problem"], series and series.values))
    parameters = inspect.signature(target).parameters

    def kind_of(column: str) -> Any:
        hint = hint_of(parameters[name]) if (name := argument_for(column, parameters)) else None
        return name and (hint if hint in (int, float, bool, str) else object)

    try:
        options = Options(**{key: value for key, value in section.items() if key != "path"})
        rows = rows_from(read_records(path, options, kind_of, MOST_MEMBERS), target)
    except DataError as error:
        advice = " Here that is family.path=FILE family.OPTION=VALUE." * ("=" in str(error))
        raise DataError(f"{error}{advice}") from error
    except ProblemError as error:
        raise DataError(f"{path}:{str(error).removeprefix('rows:')}") from error
    rows = [row._replace(arguments=row.arguments | shared | row.arguments) for row in rows]
    first, faults = None, {}
    for i, row in enumerate(rows):
        try:
            problem = made(target, row.arguments)
        except Exception as error:
            faults[i] = str(error)
        else:
            first = problem if first is None else first
    if first is None:
        raise ProblemError(f"no member of {path} is valid. The first: {faults[0]}")
    return Job(config, settings, first, Members(_recipe(config, settings, target, series), rows, faults))


def _recipe(config: dict[str, Any], settings: Settings, target: Any, series: Series | None) -> Recipe:
    @wraps(target, updated=())
    def with_names(**arguments: Any) -> Any:
        assert series is not None
        return labelled(target(**arguments), series)

    start = config.get("start") and function_named("start, with a family", str(config["start"]))
    return Recipe(with_names if series else target, settings, config["seed"], start)


def start_family(job: Job, folder: Path, within: Callable[[Callable[[], int]], int]) -> int:
    assert job.family is not None
    if is_distributed():
        raise SettingsError("family does not work under torchrun. It uses all cores by itself.")
    recipe, rows, _ = job.family
    create(folder, as_yaml(job.config | {"run_dir": str(folder)}), partial(write_family, recipe=recipe, rows=rows))
    return within(partial(_train, Family(folder.absolute(), recipe, rows), folder, job.config))


def resume_family(folder: Path, config: dict[str, Any], settings: Settings, *, trust: bool) -> int:
    """From the folder's own copy of the rows."""
    if _imports(config) and not trust:
        raise RunError(f"{folder} names code of your own. If you trust the folder, add --trust.")
    target = call_of("problem", {"_target_": config["problem"]["_target_"]})[0]
    series = series_if_present(config)
    return _train(Family(folder, _recipe(config, settings, target, series), read_rows(folder)), folder, config)


def _imports(config: dict[str, Any]) -> bool:
    home, _, name = str(config["problem"].get("_target_")).rpartition(".")
    return not is_in_gallery(home, name) or bool(config.get("start") or config["network"].get("module"))


def _train(family: Family, folder: Path, config: dict[str, Any]) -> int:
    """`folder` is as the user wrote it."""
    place, started = family._folder, time.perf_counter()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the workers end too
    with locked(place):
        print(f"{len(family):,} members of {config['problem']['_target_'].rpartition('.')[2]}.")
        try:
            family._work(None, progress=True)
        except KeyboardInterrupt:
            hint = f"deepshjb resume {shlex.quote(str(folder))}{' --trust' * _imports(config)}"
            print(f"Interrupted; the finished members are saved. To go on: {hint}", file=sys.stderr)
            return 130
        finally:
            signal.signal(signal.SIGTERM, previous)
            write_table(table := family.to_pandas(), place / TABLE)
        counts = table["status"].value_counts().to_dict()
        status = "converged" if list(counts) == ["converged"] else "failed" if list(counts) == ["failed"] else "mixed"
        write_json(place / RESULT, {"status": status, "members": counts, "seconds": time.perf_counter() - started})
    print(f"{'members':12} {', '.join(f'{count:,} {name}' for name, count in counts.items())}")
    for i, message in table["message"][table["status"] == "failed"].head(_NAMED).items():
        print(f"{f'member {i}':12} {message}")
    print(f"{'table':12} {folder / TABLE}")
    return int(status == "failed")
