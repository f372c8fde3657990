"""The result of a solve."""

import json
import os
import warnings
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from ..certificate.bound import Certificate
from ..certificate.challenge import challenged
from ..checks import Checked, inspect
from ..checks.resources import pick_device
from ..errors import ProblemError, RunError
from ..methods.base import Method, Record
from ..model.at_risk import users_problem
from ..problem import Problem
from ..scenarios import Scenarios
from ..settings import Settings
from ..simulation.evaluation import Noises, evaluate, named_noise, require_paths
from ..simulation.given import Followed
from ..simulation.long_run import PATHS
from ..simulation.policy import Constant, Point, Policy
from ..simulation.tails import Tail
from ..simulation.tally import Estimate
from ..simulation.validation import Validation
from ..solver.contest import method_from, pack_policy, unpack_policy
from ..solver.figures import Result
from ..solver.loop import iterate
from ..solver.start import begin
from ..solver.verdict import certified, strongest_rival
from .backtest import Backtest, backtest, beside
from .controller import Controller
from .data import restore_labels, write_data
from .export import export
from .files import read_archive, reading, write_archive, write_json, write_text
from .manifest import CHECKPOINT, MANIFEST, SOLUTION, describe, match, read_manifest, rebuild, settings_of
from .metrics import mean_metrics
from .modules import View
from .query import query
from .questions import comparison, held_out_rows, on_data, on_plain_paths
from .refinement import time_step_bias
from .sensitivity import builder, sensitivity
from .simulation import Simulation, require_room, simulate

_NEWER_FIGURES = ("gain", "training_reward")  # format 1 has none


@dataclass(eq=False)
class Solution:
    """A policy with its value, and the verdict on both. `solve` and `load` make one."""

    _checked: Checked = field(repr=False)
    _method: Method = field(repr=False)
    _policy: Policy = field(repr=False)
    history: list[Record] = field(repr=False)
    status: str = "unfinished"
    message: str = "Training has not finished; this is the policy so far."
    reward: Estimate | None = None  # on fresh paths
    certificate: Certificate | None = None  # the one that training ended with
    gain: Estimate | None = None  # over the best constant control, on the same paths
    training_reward: Estimate | None = None  # on the scenarios that it was trained on, if any
    tail: Tail | None = None  # with a risk measure: the mean, and that of the worst outcomes
    tried: list[str] = field(default_factory=list, repr=False)  # how each method fared, in words
    _why_torch: str | None = field(default=None, repr=False)
    _needed_steps: int = field(default=0, repr=False)

    @property
    def engine(self) -> str:
        """Either "native", or "torch" if the run or a part of it was not on the engine. The summary then says why."""
        return "torch" if why_in_torch(self) else "native"

    @property
    def settings(self) -> Settings:
        return self._method.settings

    @property
    def seed(self) -> int:
        return self._method.seed

    @property
    def method(self) -> str:
        """The name of the method that found it."""
        return self._method.name

    @property
    def problem(self) -> Problem:
        """The solver's own copy of the problem."""
        return users_problem(self._checked.problem)

    def at(self, t: float, x: Any, w: Any = None, *, s: Any = None, earned: Any = None) -> Point:
        """v, ∇v, ψ and the control at a grid time, for x (B, d) and a path w (B, j, m) that reaches t.

        Or give the observed factors s (B, j, k) instead, with a scenario's past. Later points are ignored.
        With a risk measure of the total reward, `earned` (B,) is Σ f dt over the steps before t.
        The results have the dtype and device of x.
        """
        point = query(self._policy, t, x, w, s, earned).point
        if isinstance(self._policy, Constant | Followed):
            warnings.warn("deepshjb: no v has been fitted for this policy, so v, ∇v and ψ are nan", stacklevel=2)
        return point

    def stops(self, t: float, x: Any, w: Any = None, *, s: Any = None) -> Tensor:
        """Whether the policy stops (B,), for what `at` takes. At T it never does."""
        return query(self._policy, t, x, w, s).stops

    def policy_module(self) -> nn.Module:
        """The control as a differentiable module, which is called as `at` is. It needs a solution by networks."""
        return View(self._policy, "control")

    def value_module(self) -> nn.Module:
        """The same for v."""
        return View(self._policy, "value")

    def controller(self, past: Any = None, t: float | None = None) -> Controller:
        """The policy as an object that is fed one step at a time, from the time t on. A frame's own times say t too."""
        return Controller(self._policy, past, t)

    def simulate(
        self, paths: int = 1000, *, seed: int = 0, scenarios: Any = None, steps: int | None = None
    ) -> Simulation:
        """The first of the paths that `evaluate` takes: `t`, `w`, `s`, `x`, `a` and `reward`, and `to_pandas()`.

        If the problem has no end, they have so many `steps`, and their rewards are just those of these steps.
        """
        policy = on_plain_paths(self._policy, steps, scenarios)
        require_room(policy, paths)
        return simulate(policy, named_noise(policy, self.settings, max(paths, 2), seed, plain=True), paths)

    def backtest(self, series: Any = None, *, seed: int = 0, policy: Any = None) -> Backtest:
        """Run through a series (rows, k) or a DataFrame, whose first `past` rows come before t = 0.

        By default that is the held-out end of the training history. The result is like that of `simulate`.
        Given a `policy`, as `evaluate` takes it, the run is that one's, and its `difference` is from this solution's.
        """
        if series is None and (series := held_out_rows(self._policy)) is None:
            raise ProblemError("backtest: expected a series, since this problem was not trained on a history")
        ours = backtest(self._policy, self._checked, series, seed)
        return ours if policy is None else beside(ours, policy._policy if isinstance(policy, Solution) else policy)

    def metrics(
        self, paths: int = 4096, *, seed: int = 0, scenarios: Any = None, policy: Any = None
    ) -> dict[str, Estimate]:
        """The problem's `metrics`, each summed over time as the reward is. The arguments are those of `evaluate`."""
        ours = self._policy if scenarios is None else on_data(self._policy, scenarios)
        steps = self.reward.steps if self.reward else 0
        other = policy._policy if isinstance(policy, Solution) else policy
        return mean_metrics(ours, self._noises(seed), require_paths(paths), steps, other)

    def report(self, path: str | os.PathLike[str], *, data: Any = None, policy: Any = None) -> None:
        """Write one HTML page. It back-tests on the series `data`, and gives the saving over the rule `policy`."""
        from .report.page import report  # it imports this module, and Matplotlib

        write_text(Path(path), report(self, data, policy))

    def evaluate(
        self,
        paths: int = 100_000,
        *,
        seed: int = 0,
        scenarios: Any = None,
        policy: Any = None,
        problem: Problem | None = None,
    ) -> Estimate:
        """The simulated reward on paths that training never saw: fresh, held-out, or the given `scenarios`.

        A `seed` names the same paths for every solution of a problem. Given a `policy`, which is a function
        rule(t, x, s) or another `Solution`, the reward is that one's. Given a `problem` of the same sizes, it is
        earned in that model. Either way the result has a `difference`: that reward less this solution's own.
        """
        ours = self._policy if scenarios is None else on_data(self._policy, scenarios)
        asked = self._noises(seed), require_paths(paths), self._method.point_work
        if policy is None and problem is None:
            return evaluate(ours, *asked)
        other = policy._policy if isinstance(policy, Solution) else policy
        return comparison(ours, *asked, other, problem, on_data=scenarios is not None)

    def _noises(self, seed: int) -> Noises:
        return lambda policy, paths: named_noise(policy, self.settings, paths, seed)

    def sensitivities(self, *names: str, paths: int = 100_000, seed: int = 0) -> dict[str, Estimate]:
        """The slope of the best reward in each of the named arguments of the problem's constructor.

        The policy is held fixed. Where an argument moves a limit that binds, the problem is solved twice more.
        """

        def solved(problem: Problem) -> Policy:
            problem.concave = False  # no certificate is needed
            return iterate(begin(problem, replace(self.settings, target_gap=None), self.seed)).policy

        build, values = builder(self.problem, names)
        policy, model = self._policy, self._policy.model
        if model.forever and not model.source.is_data:  # on paths as long as those that it was chosen on
            policy = replace(policy, model=model.lasting(steps := max(self._needed_steps, model.steps)))
            paths = max(PATHS, require_paths(paths) * model.first_steps // steps)
        noises = partial(named_noise, settings=self.settings, paths=paths, seed=seed)
        return {name: sensitivity(policy, name, value, build, noises, solved) for name, value in values.items()}

    @torch.no_grad()
    def certify(self, paths: int = 1024, *, seed: int = 0) -> Certificate:
        """How much better any policy can be: a bound if the problem is `concave`, else only an estimate."""
        checked, like = self._checked, self._checked.states
        checked = replace(checked, concave=checked.concave and bool(self.problem.concave))
        plain = checked.problem is self.problem and not checked.model.can_stop
        if plain and self.problem.concave and not checked.concave_in_control:  # a stored run may not have known
            traits = inspect(self.problem, Settings(device=str(like.device), dtype=str(like.dtype)))
            checked = replace(
                checked, concave=True, separable=traits.separable, concave_in_control=traits.concave_in_control
            )
        found = certified(self._method, self._policy, checked, self.history, paths, self.seed, seed)
        return challenged(found, *strongest_rival(self._method, self._policy, checked)) if found.is_bound else found

    def time_step_bias(self, finer: Problem, paths: int = 20_000, *, seed: int = 0) -> Estimate:
        """The policy's reward in `finer`, the same problem with a multiple of the steps, less its reward here."""
        return time_step_bias(self._policy, self.settings, finer, paths, self.seed, seed)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as one stateless graph, .onnx or .pt2, after checking that it agrees with `at`."""
        if self._policy.like.is_cpu:
            return export(self._policy, Path(path))
        with TemporaryDirectory() as folder:  # the graph is for the CPU
            self.save(folder)
            load(folder, self.problem, module=self.settings.network.module).export(path)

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
        manifest = describe(self._checked, self._method)
        write_solution(self, folder)
        write_data(self.problem, folder)
        write_json(folder / MANIFEST, manifest)

    def _repr_html_(self) -> str:
        from .summary import summary_table  # it imports this module

        return summary_table(self, {})

    def _pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        header, tensors = pack_policy(self._method, self._policy)
        header |= {
            "status": self.status,
            "message": self.message,
            "history": [asdict(record) for record in self.history],
            "reward": self.reward and asdict(self.reward),
            "yardstick": self._checked.baseline_control.tolist(),
            **{name: (found := getattr(self, name)) and asdict(found) for name in _NEWER_FIGURES},
            "certificate": self.certificate and asdict(self.certificate),
            "tail": self.tail and asdict(self.tail),
            "tried": self.tried,
            "in_torch": why_in_torch(self),
            "needed_steps": self._needed_steps,
        }
        return header, tensors


def solution_of(result: Result) -> Solution:
    return Solution(*vars(result).values())


def why_in_torch(solution: Solution) -> str | None:
    if solution.reward is not None:  # the run has ended, and later questions do not change what it ran on
        return solution._why_torch
    return solution._policy.model.engine.reason or solution._policy.needs_torch


def policy_of(solution: Solution) -> Policy:
    """For the package's own tools, which simulate more than users need to."""
    return solution._policy


def method_of(solution: Solution) -> Method:
    return solution._method


def on_scenarios(solution: Solution, scenarios: Scenarios) -> Solution:
    """The same policy, with other scenarios in place of its held-out ones."""
    policy = on_data(solution._policy, scenarios)
    return replace(solution, _checked=replace(solution._checked, model=policy.model), _policy=policy)


def constants_of(solution: Solution) -> tuple[Tensor, Tensor]:
    """a⁰ and the best constant control: each (l,)."""
    return solution._checked.initial_control, solution._checked.baseline_control


def write_solution(solution: Solution, folder: Path) -> None:
    """Into a folder that has its manifest, or is about to."""
    write_archive(folder / SOLUTION, *solution._pack())


def load(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    trust: bool = False,
    device: str = "cpu",
    module: Any = None,
    start: Any = None,
) -> Solution:
    """`deepshjb.load`, for one solution."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    settings = settings_of(manifest, trust=trust, module=module)
    problem = rebuild(manifest, folder, trust=trust) if problem is None else problem
    restore_labels(problem, folder)
    checked = match(manifest, problem, pick_device(Settings(device=device).device))
    path = folder / (CHECKPOINT if (folder / CHECKPOINT).exists() and not (folder / SOLUTION).exists() else SOLUTION)
    header, tensors = read_archive(path)
    with reading(path), torch.no_grad():
        if "yardstick" in header:  # the last search's, which had more paths than the manifest's
            checked = replace(checked, baseline_control=checked.baseline_control.new_tensor(header["yardstick"]))
        if checked.model.forever:
            checked = replace(checked, model=checked.model.lasting(header["steps"]).short)
            header["steps"] = checked.model.steps
        method = method_from({"method": manifest} | header, checked, settings, Validation(checked, manifest["seed"]))
        solution = Solution(
            method.checked,
            method,
            unpack_policy(method, header, tensors, start),
            [Record(**r) for r in header["history"]],
        )
        if path.name == SOLUTION:
            solution.status = header["status"]
            solution.message = header["message"]
            solution.tried = header.get("tried", [])
            solution._why_torch = header.get("in_torch", "this run is older than the engine")
            solution._needed_steps = header.get("needed_steps", 0)
            solution.reward = header["reward"] and Estimate(**header["reward"])
            for name in _NEWER_FIGURES:
                setattr(solution, name, Estimate(**header[name]) if header.get(name) else None)
            if tail := header.get("tail"):
                solution.tail = Tail(**tail | {name: Estimate(**tail[name]) for name in ("mean", "worst")})
            solution.certificate = header["certificate"] and Certificate(**header["certificate"])
    return solution
