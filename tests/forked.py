"""The command in a process of its own that has torch imported already, which saves seconds on each call."""

import gc
import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
from base64 import b64decode
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from deepshjb.cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_COMMANDS = ["certify", "check", "evaluate", "export", "family", "launch", "report", "resume", "train"]
_LIBRARIES = ["torch._dynamo", "torch.export._trace", "torch.utils.tensorboard", "matplotlib.backends.backend_agg"]
_CONTEXT.set_forkserver_preload(
    [*_LIBRARIES, *(f"deepshjb.cli.{name}" for name in _COMMANDS), "deepshjb.problems", "forked"]
)
_PIXEL = b64decode("iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGNgAAAAAgABSK+kcQAAAABJRU5ErkJggg==")


def _child(folder, arguments, environment, outputs):
    gc.freeze()  # or each collection would copy the pages of all that was imported
    gc.set_threshold(50_000)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    if arguments[0] in ("train", "resume") and not environment.get("RENDER"):
        # Their figures are made as usual, but rendering those takes half of a short run.
        import_module("deepshjb.solution.report.pictures").png = lambda figure: _PIXEL
    sys.argv = ["deepshjb", *arguments]
    sys.exit(main())


class Started:
    """Like `subprocess.Popen` with captured text."""

    def __init__(self, folder, *arguments, **variables):
        self.scratch, self.words = tempfile.TemporaryDirectory(), list(map(str, arguments))
        self.outputs = [Path(self.scratch.name, name) for name in ("out", "err")]
        self.process = _CONTEXT.Process(target=_child, args=(folder, self.words, os.environ | variables, self.outputs))
        self.process.start()
        self.kill, self.terminate = self.process.kill, self.process.terminate

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.join()
        self.scratch.cleanup()

    def poll(self):
        return self.process.exitcode

    def send_signal(self, number):
        os.kill(self.process.pid, number)

    def communicate(self, timeout):
        self.process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.words, timeout)
        return [path.read_text() for path in self.outputs]


def command(folder, *arguments, timeout=240):
    """Like `subprocess.run` with captured text."""
    with Started(folder, *arguments) as process:
        outputs = process.communicate(timeout)
        return subprocess.CompletedProcess(process.words, process.poll(), *outputs)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def on_two_ranks(folder, *arguments, timeout=240):
    """With the variables that torchrun sets. Itself, it would import torch three more times."""
    shared = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    with ExitStack() as stack:
        ranks = [stack.enter_context(Started(folder, *arguments, RANK=i, LOCAL_RANK=i, **shared)) for i in "01"]
        for rank in ranks:
            outputs = rank.communicate(timeout)
            assert rank.poll() == 0, outputs
