"""From the command line to Hydra's composed config, and from that to one plain config for each job."""

import copy
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..errors import SettingsError, suggest
from .sources import UNREADABLE, register

_FOLDER_KEYS = ("run_dir", "hydra.run.dir", "hydra.sweep.dir")
_OWN_GROUPS = ("problem", "network", "memory", "solver")
_KEYS = (*_OWN_GROUPS, "data", "seed", "device", "dtype", "run_dir", "start", "family", "hydra")
_PLUGINS = {
    "hydra/launcher": "Choices: basic; with the extras [joblib], [submitit]: joblib, submitit_local, submitit_slurm.",
    "hydra/sweeper": "Choices: basic; optuna with the extra [optuna]; or any other sweeper plugin of Hydra's.",
}


@contextmanager
def brief_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error).partition("Config search path")[0] or str(error.__cause__)
        for group, choices in _PLUGINS.items():
            if f"Could not find '{group}/" in text:
                text = f"{group}: no such plugin is installed. {choices}"
        raise SettingsError(" ".join(text.split())[:400]) from error


@dataclass
class Command:
    """A command line in Hydra's terms."""

    hydra: Hydra
    name: str  # of the main config
    overrides: list[str]
    asked_for_sweep: bool

    def parsed(self, overrides: list[str]) -> list[Override]:
        return OverridesParser.create(self.hydra.config_loader).parse_overrides(overrides)

    def composed(self, overrides: list[str], mode: RunMode = RunMode.MULTIRUN) -> DictConfig:
        """With Hydra's own node. As for a sweep, overrides with several values are left out."""
        with brief_errors(), warnings.catch_warnings(action="ignore"):
            config = self.hydra.config_loader.load_configuration(self.name, overrides, mode)
        if UNREADABLE in config:
            raise SettingsError(config[UNREADABLE])
        return config

    def jobs(self, main: DictConfig) -> list[DictConfig]:
        """Every job's config. A sweeper that picks its jobs as it goes has only the main one."""
        if not self.is_sweep(main):
            for override in self.parsed(self.overrides):
                if override.is_sweep_override():
                    raise SettingsError(
                        f"{override.key_or_group} has several values. Add --multirun to sweep them; "
                        "write a list as [1,2] and a decimal as 0.5."
                    )
        found = [main]
        if self.is_sweep(main) and main.hydra.sweeper._target_.endswith(".BasicSweeper"):
            listed = [f"{key}={value}" for key, value in (main.hydra.sweeper.params or {}).items()]
            with brief_errors():
                arguments = self.parsed([*listed, *self.overrides])
            if endless := [o.key_or_group for o in arguments if o.is_sweep_override() and not o.is_discrete_sweep()]:
                raise SettingsError(
                    f"{endless[0]}: an interval needs a sweeper that searches. Add hydra/sweeper=optuna."
                )
            found = [self.composed(list(job), RunMode.RUN) for job in BasicSweeper.split_arguments(arguments, None)[0]]
        for number, job in enumerate(found):
            job.hydra.job.num = job.hydra.job.id = number
        return found

    def is_sweep(self, main: DictConfig) -> bool:
        return self.asked_for_sweep or main.hydra.mode == RunMode.MULTIRUN


@contextmanager
def composing(arguments: Namespace) -> Iterator[Command]:
    """With Hydra ready."""
    folder = Path(arguments.config_dir or "conf")
    if arguments.config_dir and not folder.is_dir():
        raise SettingsError(f"--config-dir: {folder} is not a folder")
    name = re.sub(r"\.ya?ml$", "", arguments.config_name)
    groups = register(folder if folder.is_dir() else None, name)
    if name not in groups[""]:
        raise SettingsError(f"--config-name: there is no config {name!r}. {suggest(name, groups[''])}")
    with hydra.initialize(version_base="1.3", config_path=None, job_name="deepshjb"):
        ready = GlobalHydra.instance().hydra
        assert ready is not None
        if arguments.shell_completion:  # its words are no overrides
            yield Command(ready, name, arguments.overrides, asked_for_sweep=False)
            return
        command = Command(ready, name, [_normalise(text, groups) for text in arguments.overrides], arguments.multirun)
        with brief_errors():
            command.overrides = _without_needless_plus(command)
        yield command


def plain(config: DictConfig) -> dict[str, Any]:
    """A job's own keys, with every interpolation resolved."""
    if UNREADABLE in config:
        raise SettingsError(config[UNREADABLE])
    with brief_errors():
        if "hydra" not in config:  # inside a job of Hydra's, which has taken its node out
            config = cast(DictConfig, OmegaConf.merge({"hydra": HydraConfig.get()}, config))
        else:
            HydraConfig.instance().set_config(config := copy.deepcopy(config))
        values = {str(key): config[key] for key in config if key != "hydra"}
        return {
            key: OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            if OmegaConf.is_config(value)
            else value
            for key, value in values.items()
        }


def named_folder(main: DictConfig, *, sweep: bool) -> Path | None:
    """The folder that `run_dir` or Hydra's own key asks for."""
    with brief_errors():
        HydraConfig.instance().set_config(config := copy.deepcopy(main))
        named = config.get("run_dir") or config.hydra["sweep" if sweep else "run"].dir
    return Path(str(named)).expanduser() if named else None


def _without_needless_plus(command: Command) -> list[str]:
    """A key that every job has needs no ++, which would show in `hydra.job.override_dirname`."""
    fixed = [text for text in command.overrides if not text.startswith("++")]
    if fixed == command.overrides:
        return fixed
    swept = {o.key_or_group for o in command.parsed(fixed) if o.is_sweep_override()}
    config = command.composed(fixed)
    swept |= set(config.hydra.sweeper.get("params") or ())

    def exists(key: str) -> bool:
        parent, _, leaf = key.rpartition(".")
        node = OmegaConf.select(config, parent, throw_on_resolution_failure=False) if parent else config
        return isinstance(node, DictConfig) and leaf in node and key.partition(".")[0] not in swept & set(_OWN_GROUPS)

    return [
        text[2:] if text.startswith("++") and exists(text[2:].partition("=")[0]) else text for text in command.overrides
    ]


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
    if bare in groups and not bare.startswith("hydra"):
        options = [re.sub(r"\.ya?ml$", "", option.strip("'\"")) for option in value.split(",")]
        for option in () if value.startswith(("glob(", "choice(", "[")) else options:  # Hydra checks its own grammar
            if option not in groups[bare]:
                raise SettingsError(f"{bare}: there is no option {option!r}. {suggest(option, groups[bare])}")
        value = ",".join(_word(option) if option in groups[bare] else option for option in options)
        return f"{bare if bare in _OWN_GROUPS else key}={value}"
    if bare.startswith("hydra"):
        return text
    # Any key may be set here: schema.py checks them all, and can suggest the right spelling.
    return f"++{bare}={as_value(_as_text(value)) if bare.startswith(('data.', 'family')) else as_value(value)}"


def _as_text(value: str) -> str:
    """In a file's or a column's name, ${x} stays as it is, unless it names a key of the config or a resolver."""
    return re.sub(rf"(?<!\\)\$\{{(?!({'|'.join(_KEYS)})[.}}]|[\w.]+:|\.)", r"\\${", value)


def as_value(text: str) -> str:
    """In Hydra's grammar, which has no accents, brackets or = in a bare text."""
    try:
        OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        is_list = text.startswith("[") and text.endswith("]")
        return f"[{','.join(as_value(item.strip()) for item in text[1:-1].split(','))}]" if is_list else quote(text)
    return text


def _word(option: str) -> str:
    return (
        option
        if re.fullmatch(r"[a-z]\w*", option, re.ASCII) and option not in ("null", "true", "false")
        else quote(option)
    )


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
