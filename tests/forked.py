"""The command in a process of its own that has torch imported already, which saves seconds on each call."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from deepshjb.cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch._dynamo", "torch.utils.tensorboard", "hydra", "deepshjb.solution.solve"])


def _child(folder, arguments, environment, outputs):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["deepshjb", *arguments]
    sys.exit(main())


def command(folder, *arguments, timeout=240):
    """Like `subprocess.run` with captured text."""
    with tempfile.TemporaryDirectory() as scratch:
        outputs, words = [Path(scratch, name) for name in ("out", "err")], list(map(str, arguments))
        process = _CONTEXT.Process(target=_child, args=(folder, words, dict(os.environ), outputs))
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(words, timeout)
        return subprocess.CompletedProcess(words, process.exitcode, *(path.read_text() for path in outputs))
