"""Solving one member, in whichever process. All that goes in and out is plain data, so any executor can carry it."""

import json
import pickle
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

from ..errors import ProblemError
from ..problem import Problem, names_of
from ..settings import Settings
from ..simulation.comparison import Comparison
from ..solution.files import strict
from ..solution.manifest import SOLUTION
from ..solution.solution import Solution, policy_of
from ..solution.solve import watched
from ..solution.warm import start_from
from ..solver.contest import Contest
from ..solver.start import Run, begin
from .neighbours import actor_first, beside, kind_of
from .rows import made

RECORD = "member.json"
Files = dict[str, bytes]  # of a member's folder, by name

_PATHS = 1024  # for the metrics, and for the saving over the rule
_MANY = 6  # members of one shape: with so many, it pays to find a policy that the others can begin from
_ONE_AT_A_TIME = threading.Lock()  # threads of one process share torch's settings, and Python's warnings


class Recipe(NamedTuple):
    """What all members share."""

    make: Callable[..., Problem]
    settings: Settings
    seed: int
    start: Callable[[Problem], Any] | None


def solve_member(recipe: bytes, row: bytes, neighbours: list[Files], alike: int = 1) -> Files:
    """The first two are pickled by the process that asks. `alike` counts the members of its shape.

    A member that fails has only its record.
    """
    with _alone(), TemporaryDirectory() as place:
        try:
            record = _solved(pickle.loads(recipe), pickle.loads(row), neighbours, alike, Path(place))
        except Exception as error:
            return failure(error)
        files = {path.name: path.read_bytes() for path in Path(place).iterdir()}
    return files | {RECORD: json.dumps(strict(record)).encode()}


def failure(error: BaseException) -> Files:
    words = str(error) if isinstance(error, ProblemError) else f"{type(error).__name__}: {error}"
    return {RECORD: json.dumps({"status": "failed", "message": " ".join(words.split())[:1000]}).encode()}


@contextmanager
def _alone() -> Iterator[None]:
    """On one thread, so that a result does not depend on the machine's cores. The status says what a warning would."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"), torch.inference_mode(False):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def _solved(recipe: Recipe, arguments: dict, neighbours: list[Files], alike: int, folder: Path) -> dict[str, Any]:
    """Beside a neighbour if there is one of its kind. If that falls short, it is solved as any other problem is."""
    problem, settings = made(recipe.make, arguments), recipe.settings
    run = begin(problem, settings, recipe.seed)
    rule = recipe.start and recipe.start(problem)
    if recipe.start and not callable(rule):
        raise ProblemError(f"start: expected it to return a function rule(t, x, s), found {rule!r:.60}")
    numbers = {name: float(v) for name, v in arguments.items() if isinstance(v, Real) and 0 < float(v) < float("inf")}
    order = partial(actor_first, alone=bool(neighbours)) if alike >= _MANY else lambda run: run
    kind = kind_of(run)
    found = None
    wants_actor = order(run).first.name == "actor" != run.first.name
    for files in neighbours:
        theirs = json.loads(files[RECORD])
        if theirs.get("kind") != kind or theirs["status"] != "converged":
            continue
        if not wants_actor or theirs["method"] == "actor":
            with suppress(RuntimeError, KeyError):  # its arrays have other sizes, or its policy is no method's own
                found = _attempt(beside(run, theirs, files[SOLUTION], numbers), rule)
            break
    is_guided = found is not None and found.is_good
    if found is None or not (is_guided or found.is_behind):
        found = _attempt(order(run if found is None else begin(problem, settings, recipe.seed)), rule)
    if found.is_behind:
        found = _attempt(order(begin(problem, settings, recipe.seed, start_from(rule, problem, settings))), rule)
    found.solution.save(folder)
    state = found.contest.entries[found.contest.holder].state
    own = {"kind": kind, "numbers": numbers, "state": state.pack()[0] if state else {}, "beside_a_neighbour": is_guided}
    return _figures(found.solution, found.rule) | own


class _Attempt(NamedTuple):
    contest: Contest
    solution: Solution
    rule: Any  # its `Comparison` with the solution, if there is a rule

    @property
    def is_behind(self) -> bool:
        return self.rule is not None and self.rule.difference.interval[0] > 0

    @property
    def is_good(self) -> bool:
        return self.solution.status == "converged" and not (policy_of(self.solution).is_constant or self.is_behind)


def _attempt(run: Run, rule: Any) -> _Attempt:
    last = deque[Contest](maxlen=1)
    solution = watched(run, None, (), last.append)
    return _Attempt(last[0], solution, rule and solution.evaluate(_PATHS, policy=rule))


def _figures(solution: Solution, rule: Comparison | None) -> dict[str, Any]:
    """A member's row of the table. Its `policy` has the first controls and the mean states, for the report."""
    assert solution.reward is not None
    certificate, model = solution.certificate, policy_of(solution).model
    found: dict[str, Any] = {"status": solution.status, "message": solution.message, "method": solution.method}
    found |= {"reward": solution.reward.mean, "reward_stderr": solution.reward.stderr}
    found |= {"gap": certificate.gap if certificate and certificate.is_bound else None}
    if rule:
        found |= {"saving": -rule.difference.mean + 0.0, "saving_stderr": rule.difference.stderr}
    paths = solution.simulate(max(2, min(64, 2**16 // model.steps)))
    shown = {"first": ("control", paths.a[:, 0]), "mean": ("state", paths.x.flatten(0, 1))}
    found["policy"] = {
        f"{word} {name}": float(value)
        for word, (kind, values) in shown.items()
        for name, value in zip(names_of(solution.problem, kind, values.shape[-1])[:2], values.nanmean(0))
    }
    return found | {"metrics": {name: [v.mean, v.stderr] for name, v in solution.metrics(_PATHS).items()}}
