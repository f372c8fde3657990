"""What several test files share."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import forked
import numpy as np
import onnxruntime
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import deepshjb as ds
from deepshjb.problems._accuracy import accuracy, reference_for
from deepshjb.solution.solution import policy_of

ROOT = Path(__file__).parents[1]
COMMAND = str(Path(sys.executable).with_name("deepshjb"))
TINY = ["problem.steps=6", "solver.max_iterations=2", "solver.evaluation_paths=256"]

MY_PROBLEM = """
import deepshjb as ds

class Mine(ds.Problem):
    def __init__(self, level: float = 0.0, cost: float = 0.1, steps: int = 6, note: str = ""):
        super().__init__(1.0, steps, 1, 1, 0, ds.Box([-5.0], [5.0]))
        self.level, self.cost, self.note = level, cost, note
    def initial_state(self, z): return z
    def factors(self, t, w): return w + self.level
    def drift(self, t, x, a, s): return a
    def running_reward(self, t, x, a, s): return -((x - s) ** 2 + self.cost * a**2).sum(-1)
"""


def quick(iterations, **settings):
    return ds.Settings(max_iterations=iterations, evaluation_paths=512, **settings)


def afresh(solution):
    """Its policy has forgotten what it worked out from its arrays, so a test may change those."""
    return replace(solution, _policy=replace(policy_of(solution)))


def errors(solution, reference=None, paths=2048):
    problem = solution.problem
    reference = reference or (problem.reference() if hasattr(problem, "reference") else reference_for(problem))
    return accuracy(policy_of(solution), solution.settings, reference, paths)


def variant(base, **methods):
    """A subclass with some methods or attributes replaced."""
    return type(base.__name__, (base,), methods)


def points(problem, batch=16, seed=0):
    """States (B, d) and paths of W (B, N+1, m)."""
    generator = torch.Generator().manual_seed(seed)
    dw = torch.randn(batch, problem.steps + 1, problem.common_dim, generator=generator)
    dw[:, 0] = 0
    x = 0.5 * torch.randn(batch, problem.state_dim, generator=generator)
    return x, dw.cumsum(1) * (problem.horizon / problem.steps) ** 0.5


def run(folder, *arguments, ok=True, **options):
    """With `options` for `subprocess.run`, or a launcher with workers, it is the installed command itself."""
    if options or any("launcher" in str(word) for word in arguments):
        done = subprocess.run([COMMAND, *arguments], cwd=folder, capture_output=True, text=True, timeout=240, **options)
    else:
        done = forked.command(folder, *arguments)
    assert (done.returncode == 0) == ok, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def run_onnx(path, step, **inputs):
    """The control of an exported graph."""
    given = {name: value.contiguous().numpy() for name, value in inputs.items()} | {"step": np.array(step)}
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(["control"], given)[0])


def wait_for(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline
        time.sleep(0.005)


def weights(folder):
    with np.load(folder / "solution.npz") as archive:
        return {name: archive[name].tobytes() for name in archive.files if name != "header"}


def events(folder):
    """Every (tag, step) in the event files, read without TensorBoard's own purging."""
    files = sorted(folder.glob("*tfevents*"))
    found = (event for path in files for event in LegacyEventFileLoader(str(path)).Load())
    return [(value.tag, event.step) for event in found for value in event.summary.value]
