import gc
import os

import pytest
import torch

import deepshjb as ds
from deepshjb.problems import Tracking

# The tests' figures are for the CPU, which `device="auto"` would leave. `scripts/check-gpu` shows the GPU again.
os.environ.setdefault("CUDA_VISIBLE_DEVICES", "")
# Two test workers share two cores; subprocesses inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # a family's workers would spend most of a test on importing torch
torch.set_num_threads(1)


def pytest_collection_finish():
    """Python would search all that torch has imported for garbage, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def tracking():
    """The default problem on a coarser grid, solved with default settings."""
    return ds.solve(Tracking(steps=16))
