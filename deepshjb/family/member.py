"""Solving one member, in whichever process. All that goes in and out is plain data, so any executor can carry it."""

import json
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

from ..errors import ProblemError
from ..methods import stored_method
from ..methods.base import group
from ..problem import Problem, names_of
from ..settings import Settings
from ..simulation.agents import policy_agent
from ..simulation.comparison import Comparison
from ..simulation.start import Neighbour, Start
from ..solution.files import read_archive, strict
from ..solution.manifest import SOLUTION
from ..solution.solution import Solution, policy_of
from ..solution.solve import watched
from ..solution.warm import start_from
from ..solver.contest import Contest
from ..solver.start import Run, begin, validation_for
from .rows import made

RECORD = "member.json"
Files = dict[str, bytes]  # of a member's folder, by name

_PATHS = 1024  # for the metrics, and for the saving over the rule
_ONE_AT_A_TIME = threading.Lock()  # threads of one process share torch's settings, and Python's warnings


class Recipe(NamedTuple):
    """What all members share."""

    make: Callable[..., Problem]
    settings: Settings
    seed: int
    start: Callable[[Problem], Any] | None


def solve_member(recipe: bytes, row: bytes, neighbours: list[Files]) -> Files:
    """The first two are pickled by the process that asks. A member that fails has only its record."""
    with _alone(), TemporaryDirectory() as place:
        folder, arguments = Path(place), pickle.loads(row)
        try:
            solution, record = _solved(pickle.loads(recipe), arguments, neighbours, folder)
            solution.save(folder / "own")
        except Exception as error:
            return failure(error)
        files = {path.name: path.read_bytes() for path in (folder / "own").iterdir()}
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


def _solved(recipe: Recipe, arguments: dict, neighbours: list[Files], folder: Path) -> tuple[Solution, dict[str, Any]]:
    """Beside a neighbour if there is one of its kind. If that falls short, it is solved as any other problem is."""
    problem = made(recipe.make, arguments)
    run, rule = begin(problem, recipe.settings, recipe.seed), recipe.start and recipe.start(problem)
    if recipe.start and not callable(rule):
        raise ProblemError(f"start: expected it to return a function rule(t, x, s), found {rule!r:.60}")
    kind, last = _kind(run), list[Contest]()
    numbers = {name: float(v) for name, v in arguments.items() if isinstance(v, Real) and 0 < float(v) < float("inf")}

    def solve(run: Run) -> tuple[Solution, Any]:
        solution = watched(run, None, (), lambda contest: last.__setitem__(slice(None), [contest]))
        return solution, solution.evaluate(_PATHS, policy=rule) if rule else None

    solution, other, guided = None, None, False
    for files in neighbours:
        theirs = json.loads(files[RECORD])
        if theirs.get("kind") == kind and theirs["status"] == "converged":
            with suppress(RuntimeError, KeyError):  # its arrays have other sizes, or its policy is no method's own
                solution, other = solve(_beside(run, files, numbers, folder))
                guided = solution.status == "converged" and not policy_of(solution).is_constant
            break
    if not guided or _is_ahead(other):
        guided, start = False, start_from(rule, problem, recipe.settings) if _is_ahead(other) else None
        solution, other = solve(run if solution is None else begin(problem, recipe.settings, recipe.seed, start))
        if start is None and _is_ahead(other):
            solution, other = solve(
                begin(problem, recipe.settings, recipe.seed, start_from(rule, problem, run.settings))
            )
    assert solution is not None
    state = last[0].entries[last[0].holder].state
    own = {"kind": kind, "numbers": numbers, "state": state.pack()[0] if state else {}, "beside_a_neighbour": guided}
    return solution, _figures(solution, other) | own


def _is_ahead(rule: Comparison | None) -> bool:
    return rule is not None and rule.difference.mean > rule.difference.stderr


def _kind(run: Run) -> list[Any]:
    """Members of one kind can take each other's method and weights."""
    checked = run.checked
    traits = checked.factors, checked.markov, checked.fixed_costs, checked.positions, checked.hills, checked.jumping
    return json.loads(json.dumps([run.first.manifest(), str(checked.states.dtype), checked.complete, *traits]))


@torch.no_grad()
def _beside(run: Run, files: Files, numbers: dict[str, float], folder: Path) -> Run:
    """The same run with the neighbour's method alone, from that neighbour's policy if it is of any use here."""
    (folder / SOLUTION).write_bytes(files[SOLUTION])
    (header, tensors), theirs = read_archive(folder / SOLUTION), json.loads(files[RECORD])
    checked, like = run.checked, run.checked.initial_control
    ratios = [value / theirs["numbers"][name] for name, value in numbers.items() if name in theirs["numbers"]]
    tensors = {name: value.to(like.device) for name, value in group(tensors, "best").items()}
    validation = validation_for(checked, run.validation.seed, None)
    validation.neighbour = Neighbour(header["method"], tensors, theirs["state"], ratios)
    method = stored_method(header["method"], checked, run.settings, validation)
    if reason := method.obstacle():
        raise RuntimeError(reason)
    if method.name != "actor" and not checked.model.forever:  # the actor has its own way, which changes the units
        policy = method.read_policy(tensors, constant=header["constant"]["best"])
        score = validation.fair_score(policy, method.validation_paths)
        if score.gain_over(validation.baseline(method.validation_paths)).mean > 0:
            validation.start = Start(policy_agent(policy), policy, method.name)
    return replace(run, validation=validation, first=method)


def _figures(solution: Solution, rule: Comparison | None) -> dict[str, Any]:
    """A member's row of the table. The value and the controls are those at the start, on average over the paths."""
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
