"""Start or continue a job in its folder, alone or as one rank of torchrun."""

import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist

from ..checks.resources import pick_device
from ..errors import RunError
from ..methods import stored_method
from ..runs.folder import create
from ..runs.lock import locked
from ..runs.training import Interrupted, assist, train_in
from ..settings import Settings
from ..solution.data import write_data
from ..solution.files import reading, write_json
from ..solution.manifest import FORMAT, GALLERY, MANIFEST, describe, match, read_manifest, same_scenarios
from ..solution.warm import START, start_from, start_solution
from ..solver.start import Run, begin, validation_for
from .check import as_yaml
from .schema import Job


def is_distributed() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ


@contextmanager
def _team(settings: Settings) -> Iterator[tuple[int, Settings]]:
    """Join the other ranks, if any. Gives this one's rank, and its settings: cuda:N is the first rank's GPU."""
    if not is_distributed():
        yield 0, settings
        return
    local = int(os.environ.get("LOCAL_RANK", "0"))
    first = settings.device.partition(":")[2]
    settings = replace(settings, device=f"cuda:{int(first) + local}") if first else settings
    on_gpu = pick_device(settings.device).type == "cuda"
    if on_gpu:
        torch.cuda.set_device(pick_device(f"cuda:{int(first or 0) + local}"))
    dist.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield dist.get_rank(), settings
    finally:
        dist.destroy_process_group()


def start(
    job: Job, folder: Path, within: Callable[[Callable[[], int]], int] = lambda task: task(), *, fresh: bool = True
) -> int:
    """Returns the exit code. The training is run `within` a wrapper, once the folder exists."""
    with _team(job.settings) as (rank, settings):
        warm = job.config.get("start") and start_solution(job.config["start"], job.problem, settings)
        run = begin(job.problem, settings, job.config["seed"], start_from(warm, job.problem, settings))
        if rank:
            return _assist(run, None)
        manifest = describe(run.checked, run.first)

        def write(target: Path) -> None:
            write_data(job.problem, target)
            write_json(target / MANIFEST, manifest)

        create(folder, as_yaml(job.config | {"run_dir": str(folder)}), write, fresh=fresh)
        if warm:
            warm.save(folder / START, overwrite=True)
        return within(partial(_train, job, run, folder, folder.absolute()))


def carry_on(job: Job, folder: Path) -> int:
    with _team(job.settings) as (rank, settings):
        manifest = read_manifest(folder)
        if not same_scenarios(manifest, job.problem):
            source = (job.config.get("data") or {}).get("path") or "The problem's scenarios"
            raise RunError(f"{source} changed after {folder} began. Put the old data back, or start a new run.")
        checked = match(manifest, job.problem, pick_device(settings.device))
        # Runs of formats up to 4 have no copy of their start. If that is gone, they go on from what they took from it.
        places = [Path(v) for v in (folder / START, job.config.get("start")) if v and (Path(v) / MANIFEST).exists()]
        warm = start_from(places[0] if places else None, job.problem, settings)
        with reading(folder / MANIFEST):
            validation = validation_for(checked, manifest["seed"], warm)
            run = Run(
                checked,
                settings,
                validation,
                stored_method(manifest, checked, settings, validation),
                time.perf_counter(),
            )
        if rank:
            return _assist(run, folder)
        if manifest["format"] < FORMAT:  # the next checkpoint is in today's format, which reads the old one too
            with locked(folder):
                write_json(folder / MANIFEST, describe(checked, run.first))
        return _train(job, run, folder, folder)


def _assist(run: Run, folder: Path | None) -> int:
    try:
        assist(folder, run)
    except Interrupted as interrupt:
        return 128 + interrupt.number
    return 0


def _train(job: Job, run: Run, folder: Path, place: Path) -> int:
    """`folder` is as the user wrote it, and `place` is where it is even if Hydra changes the directory."""
    where, method = shlex.quote(str(folder)), run.first
    own = not type(job.problem).__module__.startswith(GALLERY) or job.settings.network.module is not None
    trust = " --trust" * own
    program = f"torchrun --nproc-per-node={method.team.size} -m deepshjb" if method.team.size > 1 else "deepshjb"
    hint = f"To go on: {program} resume {where}{trust}"
    with locked(place):
        print(f"{type(job.problem).__name__} on {method.like.device}, {method.like.dtype}, by {method.description()}.")
        print(f"Watch: tensorboard --logdir {where}")
        try:
            train_in(place, run, job.config)
        except Interrupted as interrupt:
            print(f"Interrupted; the checkpoint is saved. {hint}", file=sys.stderr)
            return 128 + interrupt.number
        except RunError as error:
            print(f"error: {error}" + f" {hint}" * ("cannot write" in str(error)), file=sys.stderr)
            return 1
        except Exception:
            print(f"The run failed; its last checkpoint stands. {hint}", file=sys.stderr)
            raise
    print(f"{'folder':12} {folder}")
    return 0
