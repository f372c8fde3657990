"""A family lives in a folder: its arguments in one file, and each member as an ordinary solution."""

import json
import os
import shutil
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from operator import index
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import cloudpickle
import loky
import pandas
from tqdm import tqdm

from ..checks.resources import pick_device
from ..errors import ProblemError, RunError, SettingsError
from ..problem import Problem
from ..risk import Risk
from ..settings import Settings
from ..solution.files import read_json, reading, replacing, write_text
from ..solution.manifest import FAMILY, FORMAT, SOLUTION, is_in_gallery, settings_of
from ..solution.solution import Solution, load
from ..solution.solve import checked_arguments
from .member import RECORD, Files, Recipe, failure, solve_member
from .rows import Row, coordinates, made, nearest, rows_from, shape_of, teachers
from .stored import read_record, read_rows, write_family
from .table import table_of
from .workers import solved


class Family:
    """Solutions of one problem class, for a table of its arguments. `solve_many` and `load` make one."""

    def __init__(self, folder: Path, recipe: Recipe, rows: list[Row]) -> None:
        self._folder, self._recipe, self._rows = folder, recipe, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, member: int) -> Solution:
        """It is read anew each time, so a large family takes little memory."""
        i = range(len(self))[index(member)]
        if (record := self._record(i))["status"] in ("failed", "unfinished"):
            raise RunError(f"member {i} has no solution. {record['message']}")
        return self._opened(self._place(i), self._rows[i].arguments)

    def __iter__(self) -> Iterator[Solution]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        counts = pandas.Series([self._record(i)["status"] for i in range(len(self))]).value_counts()
        return f"Family({len(self)} members: {', '.join(f'{count} {status}' for status, count in counts.items())})"

    def to_pandas(self) -> Any:
        """A row for each member. `saving` is its reward less that of the rule from `start`, on the same paths."""
        return table_of(self._rows, [self._record(i) for i in range(len(self))])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page, which plots the reward and the policy against the arguments."""
        from .report import family_report  # it imports Matplotlib

        write_text(
            Path(path), family_report(self._folder, self._rows, getattr(self._recipe.make, "__name__", "Family"))
        )

    def solve(self, **arguments: Any) -> Solution:
        """For a new member, from the nearest ones. An argument that all members share need not be given again."""
        known = [row.arguments for row in self._rows]
        shared = {name: v for name, v in known[0].items() if all(_is_same(row.get(name), v) for row in known)}
        row = rows_from([shared | arguments], self._recipe.make)[0].arguments
        shape = shape_of(made(self._recipe.make, row))
        places = coordinates([*known, row])
        alike = [i for i in range(len(self)) if self._record(i).get("shape") == shape]
        neighbours = [self._lesson(alike[j]) for j in nearest(places[alike], places[-1])]
        files = solve_member(cloudpickle.dumps(self._recipe), cloudpickle.dumps(row), neighbours)
        if SOLUTION not in files:
            raise RunError(json.loads(files[RECORD])["message"])
        with TemporaryDirectory() as place:
            _write(Path(place), files)
            solution = self._opened(Path(place), row)
        if solution.status != "converged":
            warnings.warn(f"deepshjb: {solution.status}. {solution.message}", RuntimeWarning, stacklevel=2)
        return solution

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a folder that `load` reads. It must be new or empty."""
        folder = Path(folder)
        if folder.exists() and folder.samefile(self._folder):
            return
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise RunError(f"{folder} exists and is not empty. Choose another folder.")
        try:
            shutil.copytree(self._folder / "members", folder / "members")
        except OSError as error:
            raise RunError(f"cannot write {folder}: {error!s:.200}") from error
        write_family(folder, self._recipe, self._rows)

    def _place(self, i: int) -> Path:
        return self._folder / "members" / str(i)

    def _record(self, i: int) -> dict[str, Any]:
        return read_record(self._folder, i)

    def _lesson(self, i: int) -> Files:
        """What another member needs of this one."""
        paths = (self._place(i) / name for name in (RECORD, SOLUTION))
        return {path.name: path.read_bytes() for path in paths if path.exists()}

    def _opened(self, place: Path, arguments: dict[str, Any]) -> Solution:
        make, settings, _, start = self._recipe
        problem = make(**arguments)
        return load(
            place, problem, device=settings.device, module=settings.network.module, start=start and start(problem)
        )

    def _work(self, executor: Executor | None, progress: bool) -> None:
        """Solve the members that have no record yet."""
        shapes = dict[int, list[int]]()
        for i, row in enumerate(self._rows):
            try:
                shapes[i] = shape_of(made(self._recipe.make, row.arguments))
            except Exception as error:
                _write(self._place(i), failure(error))
        valid, alike = list(shapes), Counter(map(tuple, shapes.values()))
        order = teachers([self._rows[i].arguments for i in valid], [*shapes.values()])
        waiting = {
            valid[k]: [valid[j] for j in earlier]
            for k, earlier in order.items()
            if not (self._place(valid[k]) / RECORD).exists()
        }
        recipe = cloudpickle.dumps(self._recipe)
        cores = loky.cpu_count() if executor or pick_device(self._recipe.settings.device).type == "cpu" else 1

        def task(i: int) -> tuple[bytes, bytes, list[Files], int]:
            row = cloudpickle.dumps(self._rows[i].arguments)
            lessons = [*map(self._lesson, waiting[i])]
            return recipe, row, lessons, alike[tuple(shapes[i])]

        bar = tqdm(desc="members", total=len(self), initial=len(self) - len(waiting), disable=not progress)
        with bar, closing(solved(waiting, task, executor, cores)) as results:
            for i, files in results:
                record = json.loads(files[RECORD]) | {"shape": shapes[i]}
                _write(self._place(i), files | {RECORD: json.dumps(record).encode()})
                bar.update()


def _write(folder: Path, files: Files) -> None:
    """The record comes last, so a member that has one is whole."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in sorted(files, key=lambda name: name == RECORD):
        with replacing(folder / name) as file:
            file.write(files[name])


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, int | float | str | Risk) and type(one) is type(other) and one == other)


def solve_many(
    problem: Callable[..., Problem],
    rows: Any,
    settings: Settings | None = None,
    seed: int = 0,
    start: Callable[[Problem], Any] | None = None,
    executor: Executor | None = None,
    *,
    progress: bool = False,
) -> Family:
    """Solve `problem(**row)` for each of the `rows`, which are dicts or a DataFrame, on all cores or on an `executor`.

    `start(problem)` returns today's rule for a member, which that member must then beat. A member that fails is a
    row with its error. The result does not depend on the number of workers.
    """
    if isinstance(problem, Problem) or not callable(problem):
        raise ProblemError(f"expected a problem's class, or a function that makes a problem, found {problem!r:.60}")
    if start is not None and not callable(start):
        raise ProblemError(f"start must be a function of a problem that returns a rule, found {start!r:.60}")
    if executor is not None and not isinstance(executor, Executor):
        raise SettingsError("executor must be a concurrent.futures.Executor. With Dask, pass client.get_executor().")
    recipe = Recipe(problem, *checked_arguments(settings, seed), start)
    members = rows_from(rows, problem)
    family = Family(folder := Path(mkdtemp(prefix="deepshjb-")), recipe, members)
    weakref.finalize(family, shutil.rmtree, folder, ignore_errors=True)
    family._work(executor, progress)
    if odd := sum(family._record(i)["status"] != "converged" for i in range(len(family))):
        warnings.warn(
            f"deepshjb: {odd} members have not converged. to_pandas() says why.", RuntimeWarning, stacklevel=2
        )
    return family


def load_family(folder: Path, make: Any, *, trust: bool, device: str, module: Any, start: Any) -> Family:
    """Only the gallery is imported without `trust`."""
    manifest = read_json(folder / FAMILY)
    with reading(folder / FAMILY):
        if manifest["format"] > FORMAT:
            raise RunError(f"{folder} has the newer run format {manifest['format']}. Upgrade deepshjb.")
        home, name, seed = manifest["problem"]["module"], manifest["problem"]["name"], manifest["seed"]
        settings = settings_of(manifest, trust=trust, module=module)
    if make is None:
        if not name or not (trust or is_in_gallery(home, name)):
            advice = ", or if you trust the folder, use trust=True (--trust on the command line)" * bool(name)
            raise RunError(f"this family's problem is your own. Pass its class as load(folder, problem=...){advice}.")
        try:
            make = getattr(import_module(home), name)
        except (ImportError, AttributeError) as error:
            raise RunError(f"cannot import {home}.{name}: {error}. Pass it as load(folder, problem=...).") from error
    make = type(make) if isinstance(make, Problem) else make
    return Family(folder, Recipe(make, replace(settings, device=device), seed, start), read_rows(folder))
