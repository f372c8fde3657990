"""run.json: the format, the settings, and which problem a run belongs to. See docs/run-format.md."""

import inspect
import json
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import __version__
from ..calendar import Calendar
from ..checks import Checked
from ..checks.engine import with_engine
from ..errors import ProblemError, RunError
from ..legacy.problems import ignores_constraints
from ..methods.base import Method
from ..model import Model, News
from ..model.at_risk import AtRisk, as_variant, users_problem
from ..model.limits import Rows
from ..model.region import region_of
from ..problem import (
    Problem,
    can_stop,
    discount_of,
    grid,
    has_transition,
    is_forever,
    outcome,
    placed,
    risk_of,
    scenarios_of,
    stated,
    step_size,
)
from ..settings import Settings
from .data import data_arguments, read_data
from .files import read_json, reading, strict
from .identity import identity_of, require_identity

FORMAT = 5
MANIFEST, SOLUTION, CHECKPOINT = "run.json", "solution.npz", "checkpoint.npz"
FAMILY = "family.json"
GALLERY = "deepshjb.problems"
_SINCE_FORMAT_2 = (
    "separable",
    "concave_in_control",
    "smooth_in_control",
    "kinks",
    "power_laws",
    "markov",
    "skewed",
    "hills",
    "axes",
    "coupled",
)
_SINCE_FORMAT_5 = "fixed_costs", "positions", "levels"
_SIZES = ("horizon", "steps", "state_dim", "common_dim", "private_dim")


def describe(checked: Checked, method: Method) -> dict[str, Any]:
    problem, kind = checked.problem, type(users_problem(checked.problem))
    states, problem = checked.states.cpu(), stated(problem)
    return strict(
        {
            "format": FORMAT,
            "version": __version__,
            "seed": method.seed,
            "dtype": str(states.dtype).removeprefix("torch."),
            "settings": method.settings._as_dict(),
            **method.manifest(),
            "problem": {
                "module": GALLERY if kind.__module__.startswith(f"{GALLERY}.") else kind.__module__,
                "name": kind.__qualname__,
                "arguments": _arguments(users_problem(problem)),
                **{name: getattr(problem, name) for name in _SIZES},
                **_time(problem),
                "identity": identity_of(users_problem(problem)),
                "scenarios": _scenarios(problem),
                "calendar": asdict(checked.model.calendar),
                "control_dim": problem.controls.dim,
                "initial_control": checked.initial_control.tolist(),
                "yardstick": checked.baseline_control.tolist(),
                "factors": checked.factors,
                "jumping": checked.jumping,
                "smooth_in_noise": checked.smooth_in_noise,
                "concave": checked.concave,
                "switching": checked.switching,
                **{name: getattr(checked, name) for name in _SINCE_FORMAT_2},
                "ignores_constraints": users_problem(problem)._description.ignores_constraints,
                "rows": checked.model.limits and checked.model.limits.rows,
                "rare": checked.model.source.rare,
                "region": region_of(checked.model),
                **({"threshold": [problem.threshold, problem.spread]} if isinstance(problem, AtRisk) else {}),
                "differentiable": checked.differentiable,
                "dead_end": checked.dead_end,
                **{name: getattr(checked, name) for name in _SINCE_FORMAT_5},
                "elasticity": checked.elasticity.tolist(),
                "states": states.tolist(),
                "fingerprint": {
                    name: v.tolist() for name, v in _fingerprint(problem, states, bool(checked.model.limits)).items()
                },
            },
        }
    )


def read_manifest(folder: Path) -> dict[str, Any]:
    if (folder / FAMILY).exists():
        raise RunError(f"{folder} holds a family. Name one of its members, such as {folder / 'members' / '0'}.")
    if not (folder / MANIFEST).exists():
        raise RunError(f"{folder} is not a run folder: it has no {MANIFEST}")
    manifest = read_json(folder / MANIFEST)
    with reading(folder / MANIFEST):
        if manifest["format"] > FORMAT:
            raise RunError(
                f"{folder} has the newer run format {manifest['format']}, and deepshjb {__version__} reads "
                f"formats up to {FORMAT}. Upgrade deepshjb."
            )
        Settings._from_dict(manifest["settings"])
        if manifest["dtype"] not in ("float32", "float64") or not isinstance(manifest["problem"]["module"], str):
            raise ValueError("bad dtype or module")
    return manifest


def settings_of(manifest: dict[str, Any], *, trust: bool, module: Any = None) -> Settings:
    """A network of the user's own is imported only with `trust`, unless its `module` is given."""
    settings = Settings._from_dict(manifest["settings"])
    if settings.network.module is not None and module is None and not trust:
        raise RunError(
            f"this run's network is {settings.network.module.target}, and importing it would run its code. If you "
            "trust the folder, use trust=True (--trust on the command line), or pass it as load(folder, module=...)."
        )
    keeps = module is None or settings.network.module is None
    return settings if keeps else replace(settings, network=replace(settings.network, module=module))


def is_in_gallery(module: str, name: str) -> bool:
    """Whether a class that a folder names may be imported without `trust`."""
    return module == GALLERY and name in import_module(GALLERY).__all__


def rebuild(manifest: dict[str, Any], folder: Path, *, trust: bool, **changes: Any) -> Problem:
    """The stored problem. Only the gallery is imported without `trust`."""
    module, name, arguments = (manifest["problem"].get(key) for key in ("module", "name", "arguments"))
    if not trust and not is_in_gallery(module, name):
        raise RunError(
            f"this run's problem is {module}.{name}, and importing it would run its code. Pass it as "
            "load(folder, problem=...), or if you trust the folder, use trust=True (--trust on the command line)."
        )
    if arguments is None:
        raise RunError(f"the arguments of {module}.{name} could not be stored. Pass it as load(folder, problem=...).")
    try:
        return getattr(import_module(module), name)(**{**arguments, **read_data(folder), **changes})
    except (ImportError, AttributeError, TypeError) as error:
        raise RunError(f"cannot build {module}.{name}: {error}. Pass it as load(folder, problem=...).") from error


def match(manifest: dict[str, Any], problem: Problem, device: torch.device) -> Checked:
    """The problem as the run checked it, or an error if it is not the run's problem."""
    with reading(Path(MANIFEST)):
        stored, dtype = manifest["problem"], getattr(torch, manifest["dtype"])
        sizes = {name: stored[name] for name in (*_SIZES, "control_dim")}
        states, a0 = (torch.tensor(stored[key], dtype=dtype, device=device) for key in ("states", "initial_control"))
        prints = {
            name: torch.tensor([torch.nan if v is None else v for v in values], dtype=torch.float64)
            for name, values in stored["fingerprint"].items()
        }
        facts = (
            stored["factors"],
            tuple(stored["jumping"]),
            stored["smooth_in_noise"],
            stored["concave"],
            stored["switching"],
        )
        elasticity = states.new_tensor(stored["elasticity"])
        newer = {} if manifest["format"] == 1 else {name: stored[name] for name in _SINCE_FORMAT_2}
        newer |= {
            "dead_end": stored.get("dead_end"),
            "differentiable": stored.get("differentiable", stored.get("smooth_in_control", False)),
        }
        newer |= {name: tuple(map(tuple, stored.get(name, ()))) for name in _SINCE_FORMAT_5}
        baseline_control = states.new_tensor(stored.get("yardstick", stored["initial_control"]))
        shared, *rows = stored.get("rows") or [stored.get("shared_rows")]
    problem = placed(problem, states)
    if ignores_constraints(manifest, problem):
        problem._description = replace(problem._description, ignores_constraints=True)
    problem = AtRisk(problem) if risk_of(problem) else problem
    for name, expected in sizes.items():
        found = problem.controls.dim if name == "control_dim" else getattr(problem, name)
        if found != expected:
            raise ProblemError(f"the problem does not match the run: expected {name} = {expected}, found {found}")
    for name, found in _time(problem).items():
        if found != (expected := stored.get(name, {"discount": 1.0, "forever": False}[name])):
            raise ProblemError(f"the problem does not match the run: expected {name} = {expected}, found {found}")
    layouts = [v and {**v, "digest": ""} for v in (stored.get("scenarios"), _scenarios(problem))]
    if layouts[0] != layouts[1]:
        wanted, given = (
            f"past = {v['past']} and {v['factors']} columns{', known otherwise' * ('known' in v)}" if v else "none"
            for v in layouts
        )
        raise ProblemError(f"the problem does not match the run: expected scenarios with {wanted}, found {given}")
    model = Model(problem, states, Rows(None if shared is None else tuple(shared), *rows))
    methods = _fingerprint(problem, states.cpu(), bool(model.limits))
    if different := methods.keys() ^ prints.keys():
        raise ProblemError(f"the problem does not match the run: only one of them has {', '.join(sorted(different))}")
    for name, found in methods.items():
        expected = prints[name]
        size = expected.abs().nan_to_num(0.0)
        if ((found - expected).abs() > 2e-4 * (size + size.median())).any():
            raise ProblemError(
                f"the problem does not match the run: {name} gives other values than the one it was trained on, "
                f"{stored['name']} with the arguments {stored['arguments']}"
            )
    require_identity(stored, users_problem(problem))
    with reading(Path(MANIFEST)):
        model.calendar = Calendar(**stored["calendar"]) if "calendar" in stored else model.calendar
        model = as_variant(
            model.with_tails(stored.get("rare", False)), {"threshold": [0.0]} | stored | {"steps": model.steps}, states
        )
    model = with_engine(model, a0, wanted=manifest["settings"]["compile"])
    return Checked(model, a0, baseline_control, *facts, elasticity, states, **newer)


def _time(problem: Problem) -> dict[str, Any]:
    return {"discount": discount_of(users_problem(problem)), "forever": is_forever(problem)}


def _scenarios(problem: Problem) -> dict[str, Any] | None:
    found = scenarios_of(problem)
    if found is None:
        return None
    known = {"known": found.known} if found.known else {}
    return {"past": found.past, "factors": found.factors, "digest": found._digest()} | known


def same_scenarios(manifest: dict[str, Any], problem: Problem) -> bool:
    """Whether the problem has the very data that the run began with, or like the run, none."""
    return manifest["problem"].get("scenarios") == _scenarios(problem)


def _arguments(problem: Problem) -> dict[str, Any] | None:
    """The constructor's arguments, if each is kept as a plain attribute of the same name."""
    try:
        names = inspect.signature(type(problem)).parameters.keys() - data_arguments(problem).keys()
        values = {name: getattr(problem, name) for name in sorted(names)}
        return json.loads(json.dumps(values, allow_nan=False))
    except (AttributeError, TypeError, ValueError):
        return None


@torch.no_grad()
def _fingerprint(problem: Problem, x: Tensor, limited: bool) -> dict[str, Tensor]:
    """One number for each method and each of the states (n, d). Part of the run format: never change it."""
    problem, (count, d), m = placed(problem, x), x.shape, problem.common_dim

    if isinstance(problem, AtRisk):
        problem.threshold = problem.spread = problem.shift = 0.0

    def wiggle(*shape: int) -> Tensor:
        """Like noise, but the same in every version of torch."""
        index = torch.arange(1, torch.Size(shape).numel() + 1, dtype=torch.float64)
        return (1.5 * (index * index % 10007).sin()).view(shape).to(x.dtype)

    root = step_size(problem) ** 0.5
    k = torch.arange(count) * problem.steps // count
    w = torch.nn.functional.pad((wiggle(count, problem.steps, m) * root).cumsum(1), (0, 0, 1, 0))
    scenarios = scenarios_of(problem)  # the data are not part of the problem's identity
    factors = (
        problem.factors(grid(problem, x), w).to(x.dtype)
        if scenarios is None
        else 2 + wiggle(count, problem.steps + 1, scenarios.factors)
    )
    t, s = grid(problem, x)[k], factors[torch.arange(count), k]
    a = problem.controls.project(wiggle(count, problem.controls.dim) * torch.logspace(-2, 6, count)[:, None].to(x))
    outputs = {
        "controls": a,
        "initial_state": problem.initial_state(wiggle(count, d)),
        "factors": factors.abs().mean(1),
        "running_reward": problem.running_reward(t, x, a, s)[:, None],
        "terminal_reward": problem.terminal_reward(x, factors[:, -1])[:, None],
    }
    dw, private = wiggle(count, m), wiggle(count, problem.private_dim).flip(0)
    if has_transition(problem):
        news = News(factors[torch.arange(count), k + 1], dw * root, private * root)
        outputs["transition"], drawn = outcome(problem.transition(t, x, a, s, news))  # type: ignore[operator]
        outputs |= {} if drawn is None else {"a reward from transition": drawn[:, None]}
    else:
        outputs |= {"drift": problem.drift(t, x, a, s), "diffusion": problem.diffusion(t, x, s, dw, private)}
    if can_stop(problem):
        outputs["stopping_reward"] = problem.stopping_reward(t, x, s).nan_to_num(0.0, 0.0, 0.0)[:, None]  # type: ignore[operator]
    if limited:
        outputs["constraints"] = problem.constraints(t, x, a, s)  # type: ignore[operator]
    return {name: v.double() @ torch.linspace(1, 2, v.shape[1]).double() for name, v in outputs.items()}
