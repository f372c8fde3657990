"""`plant` on a grid in the spread, and exactly in the hours."""

import torch

from ._chain import Chain
from .plant import Plant


def reference(problem: Plant) -> Chain:
    hours = torch.arange(-problem.least_off, problem.least_on + 1)
    return Chain(problem, problem.kernel, problem.spread, hours, torch.tensor([[0.0], [1.0]]))
