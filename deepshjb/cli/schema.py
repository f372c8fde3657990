"""From a plain config to typed objects. Every key is checked, and errors name it as the user wrote it."""

import inspect
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass, fields
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args, get_type_hints

from ..errors import ProblemError, SettingsError, suggest
from ..settings import Memory, Network, Settings

if TYPE_CHECKING:
    from ..problem import Problem
    from .family import Members

_SECTIONS = {
    "solver": [f.name for f in fields(Settings) if f.name not in ("device", "dtype", "network", "memory")],
    "network": [f.name for f in fields(Network)],
    "memory": [f.name for f in fields(Memory)],
}
_TOP = {"seed": int, "device": str, "dtype": str, "checkpoint_seconds": float}


@dataclass
class Job:
    config: dict[str, Any]
    settings: Settings
    problem: "Problem"  # of a family, the first valid member
    family: "Members | None" = None


def job_from(config: dict[str, Any]) -> Job:
    config = dict(config)
    settings = settings_from(config)
    if config.get("family") is not None:
        from .family import family_job

        return family_job(config, settings)
    data = config.get("data") or {}
    if isinstance(data, dict) and not any(value is not None for value in data.values()):
        return Job(config, settings, problem_from(config["problem"]))
    from .data import labelled, series_of  # numpy loads only if it is needed

    if (series := series_of(config)) is None:
        return Job(config, settings, problem_from(config["problem"]))
    return Job(config, settings, labelled(problem_from(config["problem"], series.values), series))


def settings_from(config: dict[str, Any]) -> Settings:
    for name in ("problem", *_SECTIONS):
        if not isinstance(config.get(name), dict):
            raise SettingsError(f"{name} must be a group of keys, found {config.get(name)!r}")
    nested = [
        f"{name}.{key}" for name, keys in (_SECTIONS | {"problem": list(config["problem"])}).items() for key in keys
    ]
    for key in config.keys() - {*_TOP, *_SECTIONS, "problem", "run_dir", "data", "start", "family"}:
        typed = f"{key}.{next(iter(config[key]), '')}" if isinstance(config[key], dict) else str(key)
        moved = [name for name in nested if name.endswith("." + typed.rpartition(".")[2])]
        hint = suggest(
            typed, moved or [*_TOP, *_SECTIONS, "problem", "run_dir", "start", "family", "data.path", *nested]
        ).partition(" Choices")[0]
        raise SettingsError(f"unknown key {typed}. {hint}")
    for key, kind in _TOP.items():
        config[key] = _typed(key, config.get(key), (kind,))
    if config.get("start") is not None and config.get("family") is None:
        config["start"] = str(Path(_typed("start", config["start"], (str,))).expanduser().absolute())
    if config["checkpoint_seconds"] < 0:
        raise SettingsError(f"checkpoint_seconds must be at least 0, found {config['checkpoint_seconds']}")
    sections = {}
    for name, kind in {"solver": Settings, "network": Network, "memory": Memory}.items():
        sections[name] = _arguments(name, config[name], _SECTIONS[name], get_type_hints(kind))
    if sections["network"].get("module") is not None:
        allow_local_imports()
    try:
        network = Network(**sections["network"])
        memory = Memory(**sections["memory"])
        return Settings(
            **sections["solver"],
            device=config["device"],
            dtype=config["dtype"],
            network=network,
            memory=memory,
        )
    except SettingsError as error:
        raise SettingsError(_prefixed(str(error), "solver", _SECTIONS["solver"])) from error


def problem_from(section: dict[str, Any], data: Any = None) -> "Problem":
    """`data`, an array, becomes the constructor's argument of that name."""
    from ..problem import Problem

    problem = _build("problem", with_data(section, data))
    if not isinstance(problem, Problem):
        raise SettingsError(f"problem._target_: expected a deepshjb.Problem, found {type(problem).__name__}")
    return problem


def with_data(section: dict[str, Any], data: Any) -> dict[str, Any]:
    import torch

    if data is not None and "data" not in inspect.signature(_locate("problem", section.get("_target_"))).parameters:
        raise SettingsError(
            f"data.path: {section['_target_']} has no argument `data` to take the file's numbers. "
            "Choose a problem that has, such as problem=battery."
        )
    return section if data is None else section | {"data": torch.as_tensor(data)}


def call_of(name: str, section: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The section's `_target_`, and its other keys as checked arguments."""
    target = _locate(name, section.get("_target_"))
    given = {key: value for key, value in section.items() if key != "_target_"}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in inspect.signature(target).parameters.values())
    hints = {key: hint_of(parameter) for key, parameter in _named(target).items()}
    values = _arguments(name, given, [*hints, *(given if takes_any else ())], hints)
    return target, {
        key: _build(f"{name}.{key}", value) if isinstance(value, dict) and "_target_" in value else value
        for key, value in values.items()
    }


def _named(target: Any) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(target).parameters
    return {key: p for key, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _build(name: str, section: dict[str, Any]) -> Any:
    """As Hydra's `instantiate` does, but checked."""
    target, values = call_of(name, section)
    for key, parameter in _named(target).items():
        if parameter.default is parameter.empty and key not in values:
            raise SettingsError(f"{name}.{key} is missing: {section['_target_']} has no default for it")
    try:
        return target(**values)
    except ProblemError as error:
        raise ProblemError(_prefixed(str(error), name, _named(target))) from error
    except Exception as error:
        raise ProblemError(f"{name}: {section['_target_']} raised {type(error).__name__}: {error}") from error


def _locate(name: str, path: object) -> Any:
    if not isinstance(path, str) or "." not in path:
        raise SettingsError(f"{name}._target_ must name a class, such as my_problem.MyProblem, found {path!r}")
    allow_local_imports()
    home, _, attribute = path.rpartition(".")
    try:
        module = import_module(home)
    except Exception as error:
        raise SettingsError(f"{name}._target_: cannot import {home}: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, attribute, None)):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise SettingsError(f"{name}._target_: {home} has no class {attribute}. {suggest(attribute, classes)}")
    return getattr(module, attribute)


def function_named(key: str, text: str) -> Any:
    """From MODULE:FUNCTION, as the user typed it."""
    module, _, name = text.rpartition(":")
    allow_local_imports()
    try:
        return getattr(import_module(module.removesuffix(".py")), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise SettingsError(f"{key}: cannot import {text} as MODULE:FUNCTION: {error}") from error


def allow_local_imports() -> None:
    """A console script, unlike `python -m`, does not see modules in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())


def hint_of(parameter: inspect.Parameter) -> Any:
    if parameter.annotation is parameter.empty:
        # A bare default tells only so much: where it is 1, 0.5 may be meant too.
        return {int: int | float, float: float, bool: bool}.get(type(parameter.default))
    if isinstance(parameter.annotation, str):
        return {"int": int, "float": float, "bool": bool, "str": str}.get(parameter.annotation)
    return parameter.annotation


def _arguments(name: str, given: dict[str, Any], known: list[str], hints: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for key, value in given.items():
        if key not in known:
            raise SettingsError(f"unknown key {name}.{key}. {suggest(key, known)}")
        hint = hints.get(key)
        kinds = get_args(hint) if type(hint).__name__ in ("UnionType", "Union", "_UnionGenericAlias") else (hint,)
        simple = all(kind in (int, float, bool, str, type(None)) for kind in kinds)
        values[key] = _typed(f"{name}.{key}", value, kinds) if simple else value
    return values


def _typed(key: str, value: Any, kinds: tuple[type, ...]) -> Any:
    if type(value) in kinds:
        return value
    if type(value) in (int, float, str):
        if str in kinds:
            return str(value)
        try:
            number = float(value)
        except ValueError:
            pass
        else:
            if int in kinds and number.is_integer():
                return int(number)
            if float in kinds:
                return number
    words = {int: "an integer", float: "a number", bool: "true or false", str: "text", type(None): "null"}
    raise SettingsError(f"{key} must be {' or '.join(words[kind] for kind in kinds)}, found {value!r}")


def _prefixed(message: str, section: str, keys: Iterable[str]) -> str:
    return f"{section}.{message}" if message.split(" ")[0].rstrip(":") in keys else message
