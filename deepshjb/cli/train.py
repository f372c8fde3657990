"""deepshjb train"""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ..errors import RunError, SettingsError
from . import check
from .compose import brief_errors, composing, plain, quote
from .schema import job_from


def run(arguments: Namespace) -> int | None:
    if arguments.cfg:
        check.run(arguments)
        return None
    with composing(arguments) as (overrides, configs):
        jobs = [job_from(config) for config in configs]
        from ..checks import inspect  # torch loads only once the config is known to be good
        from ..runs.folder import fresh_name, require_unused
        from .launch import is_distributed, start

        named, label = configs[0].get("run_dir"), type(jobs[0].problem).__name__.lower()
        folder = Path(str(named)).expanduser() if named else fresh_name("sweep" if arguments.multirun else label)
        if not arguments.multirun:
            return start(jobs[0], folder)
        if is_distributed():
            raise SettingsError("--multirun does not work under torchrun; use a launcher for the sweep")
        # All jobs are checked first, so that a mistake in the last does not wait for the others to train.
        for job in jobs:
            inspect(job.problem, replace(job.settings, device="cpu") if _is_remote(overrides) else job.settings)
        require_unused(folder)
        ours = [f"hydra.sweep.dir={quote(str(folder))}", "hydra.output_subdir=null", "hydra/job_logging=none"]
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        with brief_errors():
            hydra.multirun(arguments.config_name, _sweep_job, [*ours, *overrides], with_log_configuration=True)
    return None


def _is_remote(overrides: list[str]) -> bool:
    """A login node may lack the GPU that its jobs will have."""
    return any("slurm" in override for override in overrides)


def _sweep_job(config: DictConfig) -> None:
    from ..runs.folder import CONFIG
    from .launch import carry_on, start

    folder, job = Path(HydraConfig.get().runtime.output_dir), job_from(plain(config))
    # The sweep's folder was new, so a run in it can only be this job, requeued by the cluster.
    code = carry_on(job, folder) if (folder / CONFIG).exists() else start(job, folder)
    if code > 128:
        raise SystemExit(code)
    if code:
        raise RunError(f"the job in {folder} failed")
