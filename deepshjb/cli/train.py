"""deepshjb train"""

import contextlib
import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ..errors import RunError, SettingsError
from .check import shown
from .compose import Command, brief_errors, composing, named_folder, plain, quote
from .schema import Job, job_from

_LOCAL_LAUNCHERS = (".BasicLauncher", ".JoblibLauncher", ".LocalLauncher")
# Sweepers minimise unless told otherwise, each in its own words: optuna, nevergrad and ax.
_MAXIMISE = {"direction": "maximize", "optim.maximize": "true", "ax_config.experiment.minimize": "false"}


def run(arguments: Namespace) -> int | None:
    with composing(arguments) as command:
        if shown(command, arguments):
            return None
        main = command.composed(command.overrides)
        jobs = [job_from(plain(config)) for config in command.jobs(main)]
        sweep = command.is_sweep(main)
        from ..runs.folder import fresh_name  # torch loads only once the config is known to be good
        from .launch import start

        folder = named_folder(main, sweep=sweep) or fresh_name(
            "sweep" if sweep else type(jobs[0].problem).__name__.lower()
        )
        if sweep and any(job.family for job in jobs):
            raise SettingsError("family does not go with --multirun. Give the swept values a column in its file.")
        if sweep:
            _sweep(command, main, jobs, folder)
            return None

        def as_hydras_job(task: Callable[[], int]) -> int:
            """So that its callbacks, logging, `env_set` and `chdir` apply."""
            overrides = [*command.overrides, f"hydra.run.dir={_literal(folder)}"]
            with brief_errors():
                return command.hydra.run(command.name, lambda config: task(), overrides).return_value

        if jobs[0].family:
            from .family import start_family

            return start_family(jobs[0], folder, as_hydras_job)
        return start(jobs[0], folder, as_hydras_job)


def _literal(folder: Path) -> str:
    return quote(str(folder).replace("${", "\\${"))


def _sweep(command: Command, main: DictConfig, jobs: list[Job], folder: Path) -> None:
    from ..checks import inspect
    from ..runs.folder import require_unused
    from .launch import is_distributed

    if is_distributed():
        raise SettingsError("--multirun does not work under torchrun; use a launcher for the sweep")
    # All jobs are checked first, so that a mistake in the last does not wait for the others to train.
    local = main.hydra.launcher._target_.endswith(_LOCAL_LAUNCHERS)
    for job in jobs:  # a login node may lack the GPU that its jobs will have
        inspect(job.problem, job.settings if local else replace(job.settings, device="cpu"))
    require_unused(folder)
    ours = [
        f"hydra.sweeper.{k}={v}" for k, v in _MAXIMISE.items() if OmegaConf.select(main.hydra.sweeper, k) is not None
    ]
    overrides = [*ours, *command.overrides, f"hydra.sweep.dir={_literal(folder)}", "hydra.mode=MULTIRUN"]
    with brief_errors():
        command.hydra.multirun(command.name, _sweep_job, overrides)


def _sweep_job(config: DictConfig) -> float:
    """Returns the reward, which is a searching sweeper's objective."""
    from ..runs.folder import CONFIG, RESULT
    from ..solution.files import read_json
    from .launch import carry_on, start

    with contextlib.chdir(HydraConfig.get().runtime.cwd):  # relative paths are meant from where the user stood
        folder = Path(HydraConfig.get().runtime.output_dir)
        job = job_from(plain(config))
    if not (folder / CONFIG).exists():
        code = start(job, folder, fresh=False)
    elif not _is_same_job(job, folder):
        raise RunError(f"{folder} holds another job of this sweep. Make hydra.sweep.subdir differ between jobs.")
    else:  # the cluster has requeued it
        code = 0 if (folder / RESULT).exists() else carry_on(job, folder)
    if code > 128:
        raise SystemExit(code)
    if code:
        raise RunError(f"the job in {folder} failed")
    reward = read_json(folder / RESULT)["reward"]
    return -math.inf if reward is None else reward


def _is_same_job(job: Job, folder: Path) -> bool:
    from ..runs.folder import CONFIG
    from .sources import read_yaml

    return read_yaml(folder / CONFIG)[0] | {"run_dir": None} == job.config | {"run_dir": None}
