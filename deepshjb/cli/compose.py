"""From the command line to one plain config for each job, by way of Hydra."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..errors import SettingsError, suggest
from .sources import UNREADABLE, register

_FOLDER_KEYS = ("run_dir", "hydra.run.dir", "hydra.sweep.dir")
_LAUNCHERS = ("basic", "joblib", "submitit_local", "submitit_slurm")


@contextmanager
def brief_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error).partition("Config search path")[0] or str(error.__cause__)
        if "hydra/launcher" in text:
            text = f"hydra/launcher: no such launcher is installed. Choices: {', '.join(_LAUNCHERS)}; "
            text += "the last three need the extra [joblib] or [submitit]."
        raise SettingsError(" ".join(text.split())[:400]) from error


@contextmanager
def composing(arguments: Namespace) -> Iterator[tuple[list[str], list[dict[str, Any]]]]:
    """With Hydra ready: the overrides in Hydra's grammar, and the config of each job."""
    folder = Path(arguments.config_dir or "conf")
    if arguments.config_dir and not folder.is_dir():
        raise SettingsError(f"--config-dir: {folder} is not a folder")
    name = arguments.config_name = re.sub(r"\.ya?ml$", "", arguments.config_name)
    groups = register(folder if folder.is_dir() else None, name)
    if name not in groups[""]:
        raise SettingsError(f"--config-name: there is no config {name!r}. {suggest(name, groups[''])}")
    with hydra.initialize(version_base="1.3", config_path=None, job_name="deepshjb"):
        with brief_errors(), warnings.catch_warnings(action="ignore"):
            overrides = [_normalise(text, groups) for text in arguments.overrides]
            parsed = OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(overrides)
            for override in parsed:
                if override.is_sweep_override() and not arguments.multirun:
                    raise SettingsError(
                        f"{override.key_or_group} has several values. Add --multirun to sweep them; "
                        "write a list as [1,2] and a decimal as 0.5."
                    )
            jobs = BasicSweeper.split_arguments(parsed, None)[0] if arguments.multirun else [overrides]
            configs = [plain(hydra.compose(name, list(job))) for job in jobs]
        yield overrides, configs


def plain(config: DictConfig) -> dict[str, Any]:
    if UNREADABLE in config:
        raise SettingsError(config[UNREADABLE])
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _normalise(text: str, groups: dict[str, list[str]]) -> str:
    if text.startswith("~"):
        return text
    key, equals, value = text.partition("=")
    bare = key.lstrip("+")
    if not equals or not bare:
        raise SettingsError(f"expected KEY=VALUE, found {text!r}. Put quotes around a value with spaces.")
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if bare in _FOLDER_KEYS and value != "null":
        return "++run_dir=" + quote(value[1:-1] if quoted else value)
    if bare in groups:
        options = [re.sub(r"\.ya?ml$", "", option.strip("'\"")) for option in value.split(",")]
        for option in options:
            if option not in groups[bare] and not (option.startswith(("glob(", "choice(", "[")) or option[-1:] in ")]"):
                raise SettingsError(f"{bare}: there is no option {option!r}. {suggest(option, groups[bare])}")
        value = ",".join(quote(option) if option in groups[bare] else option for option in options)
        return f"{bare if bare in ('problem', 'network', 'memory', 'solver') else key}={value}"
    if bare.startswith("hydra"):
        return text
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        value = quote(value)  # accents, brackets or = in a text
    # Any key may be set here: schema.py checks them all, and can suggest the right spelling.
    return f"++{bare}={value}"


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
