"""Start or continue a job in its folder, alone or as one rank of torchrun."""

import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist

from ..checks.resources import pick_device
from ..errors import RunError
from ..runs.folder import create, locked
from ..runs.training import Interrupted, stored_state, train_in
from ..solution.manifest import GALLERY, describe, match, read_manifest, stored_step
from ..solver.loop import Watchers, iterate
from ..solver.run import Run
from ..solver.start import prepare
from .check import as_yaml
from .schema import Job


def is_distributed() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ


@contextmanager
def _team(device: str) -> Iterator[int]:
    """Join the other ranks, if any, and give this one's rank."""
    if not is_distributed():
        yield 0
        return
    on_gpu = pick_device(device).type == "cuda"
    if on_gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield dist.get_rank()
    finally:
        dist.destroy_process_group()


def start(job: Job, folder: Path) -> int:
    """Returns the exit code."""
    with _team(job.settings.device) as rank:
        run = Run(prepare(job.problem, job.settings), job.settings, job.config["seed"])
        if rank == 0:
            config = job.config | {"run_dir": str(folder)}
            create(folder, as_yaml(config), describe(run.checked, run.step, job.settings, run.seed))
        return _train(job, run, folder, rank, resumed=False)


def carry_on(job: Job, folder: Path) -> int:
    with _team(job.settings.device) as rank:
        manifest = read_manifest(folder)
        checked = match(manifest, job.problem, pick_device(job.settings.device))
        run = Run(checked, job.settings, job.config["seed"], stored_step(manifest, checked, job.settings))
        return _train(job, run, folder, rank, resumed=True)


def _train(job: Job, run: Run, folder: Path, rank: int, *, resumed: bool) -> int:
    if rank:  # only rank 0 writes
        iterate(run, stored_state(run, folder) if resumed else None, Watchers())
        return 0
    where = shlex.quote(str(folder))
    trust = "" if type(job.problem).__module__.startswith(GALLERY) else " --trust"
    program = f"torchrun --nproc-per-node={run.team.size} -m deepshjb" if run.team.size > 1 else "deepshjb"
    hint = f"To go on: {program} resume {where}{trust}"
    with locked(folder):
        print(
            f"{type(job.problem).__name__} on {run.like.device}, {run.like.dtype}. Watch: tensorboard --logdir {where}"
        )
        try:
            train_in(folder, run, job.config)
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
