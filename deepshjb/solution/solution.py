"""The result of a solve."""

import json
import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..checks import Checked, inspect
from ..checks.resources import pick_device
from ..errors import RunError
from ..improvement import Improvement
from ..problem import Problem
from ..settings import Settings
from ..simulation.policy import Policy, policy_from
from .certificate import Certificate, bound
from .critic import next_gain
from .evaluation import Estimate, evaluate
from .files import read_archive, reading, write_archive, write_json
from .manifest import CHECKPOINT, MANIFEST, SOLUTION, describe, match, read_manifest, rebuild, stored_step
from .query import Controller, Point, query
from .record import Record
from .refinement import time_step_bias


@dataclass(eq=False)
class Solution:
    """A policy with its value, and the verdict on both. `solve` and `load` make one."""

    _checked: Checked = field(repr=False)
    _step: Improvement = field(repr=False)
    _policy: Policy = field(repr=False)
    settings: Settings = field(repr=False)
    seed: int = field(repr=False)
    history: list[Record] = field(repr=False)
    status: str = "unfinished"
    message: str = "Training has not finished; this is the policy so far."
    reward: Estimate | None = None  # on fresh paths
    certificate: Certificate | None = None  # the one that training ended with
    gain: Estimate | None = None  # over the best constant control, on the same paths

    @property
    def problem(self) -> Problem:
        """The solver's own copy of the problem."""
        return self._checked.problem

    def at(self, t: float, x: Any, w: Any = None) -> Point:
        """v, ∇v, ψ and the control at a grid time, for x (B, d) and a path w (B, j, m) that reaches t.

        Later points of w are ignored. The results have the dtype and device of x.
        """
        return query(self._policy, t, x, w)

    def controller(self) -> Controller:
        """The policy as an object that is fed one step at a time."""
        return Controller(self._policy.model, self.at)

    def evaluate(self, paths: int = 100_000, *, seed: int = 0) -> Estimate:
        """The policy's simulated reward on paths that training never saw."""
        return evaluate(self._policy, self.settings, paths, self.seed, "evaluate", seed)

    def certify(self, paths: int = 1024, *, seed: int = 0) -> Certificate:
        """How much better any policy can be: a bound if the problem is `concave`, else only an estimate."""
        if not self.problem.concave:
            return next_gain(self._policy, self._checked, self._step, self.settings, paths, self.seed, seed)
        checked, like = self._checked, self._checked.states
        if not checked.concave:  # declared after the run was stored
            found = inspect(self.problem, Settings(device=str(like.device), dtype=str(like.dtype)))
            checked = replace(checked, separable=found.separable, concave_in_control=found.concave_in_control)
        # The effort follows the training's, counted in work so that one seed gives one result.
        work = sum(record.paths + 4 * record.fit_steps for record in self.history)
        return bound(
            self._policy, checked, self._step, self.settings, paths, min(1000, 1 + work // 64), self.seed, seed
        )

    def time_step_bias(self, finer: Problem, paths: int = 20_000, *, seed: int = 0) -> Estimate:
        """The policy's reward in `finer`, the same problem with a multiple of the steps, less its reward here."""
        return time_step_bias(self._policy, self.settings, finer, paths, self.seed, seed)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder that `load` reads. Another solution there is replaced only with `overwrite`."""
        folder = Path(folder)
        if (folder / CHECKPOINT).exists():
            raise RunError(f"{folder} belongs to a training run. Choose another folder.")
        if not overwrite and (folder / SOLUTION).exists():
            if json.dumps(read_archive(folder / SOLUTION)[0]) == json.dumps(self._pack()[0]):
                return
            raise RunError(f"{folder} holds another solution. Choose another folder, or pass overwrite=True.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RunError(f"cannot create {folder}: {error.strerror}") from error
        manifest = describe(self._checked, self._step, self.settings, self.seed)
        write_solution(self, folder)
        write_json(folder / MANIFEST, manifest)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        header = {
            "status": self.status,
            "message": self.message,
            "constant": {"best": self._policy.is_constant},
            "history": [asdict(record) for record in self.history],
            "reward": self.reward and asdict(self.reward),
            "yardstick": self._checked.yardstick.tolist(),
            "gain": self.gain and asdict(self.gain),
            "certificate": self.certificate and asdict(self.certificate),
        }
        return header, {f"best/{name}": value for name, value in self._policy.tensors().items()}


def policy_of(solution: Solution) -> Policy:
    """For the package's own tools, which simulate more than users need to."""
    return solution._policy


def constants_of(solution: Solution) -> tuple[Tensor, Tensor]:
    """a⁰ and the best constant control: each (l,)."""
    return solution._checked.initial_control, solution._checked.yardstick


def write_solution(solution: Solution, folder: Path) -> None:
    """Into a folder that has its manifest, or is about to."""
    write_archive(folder / SOLUTION, *solution._pack())


def load(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    trust: bool = False,
    device: str = "cpu",
) -> Solution:
    """Read a folder from `Solution.save` or `deepshjb train`; an unfinished run gives its best policy so far.

    Nothing is unpickled. A problem from outside the gallery must be passed, or imported with `trust=True`.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    settings = Settings._from_dict(manifest["settings"])
    problem = rebuild(manifest, trust=trust) if problem is None else problem
    checked = match(manifest, problem, pick_device(Settings(device=device).device))
    path = folder / (CHECKPOINT if (folder / CHECKPOINT).exists() and not (folder / SOLUTION).exists() else SOLUTION)
    header, tensors = read_archive(path)
    with reading(path), torch.no_grad():
        best = {name.removeprefix("best/"): value for name, value in tensors.items() if name.startswith("best/")}
        if "yardstick" in header:  # the last search's, which had more paths than the manifest's
            checked = replace(checked, yardstick=checked.yardstick.new_tensor(header["yardstick"]))
        step = stored_step(manifest, checked, settings)
        policy = policy_from(
            best, checked.model, step, settings, checked.initial_control, constant=header["constant"]["best"]
        )
        solution = Solution(checked, step, policy, settings, manifest["seed"], [Record(**r) for r in header["history"]])
        if path.name == SOLUTION:
            solution.status, solution.message = header["status"], header["message"]
            solution.reward = header["reward"] and Estimate(**header["reward"])
            solution.gain = Estimate(**header["gain"]) if header.get("gain") else None
            solution.certificate = header["certificate"] and Certificate(**header["certificate"])
    return solution
