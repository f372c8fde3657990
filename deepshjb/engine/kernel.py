"""One traced step, ready to be repeated over the steps and paths of any arrays like those it was traced on."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .machine import Machine
from .processors import processor_for
from .program import Instruction, program_of
from .sums import ByBlocks, ByTape
from .trace import trace


class Shared(NamedTuple):
    """An input (K, ...) that is the same for all paths. Any other is (K, B, ...), and step k gets row k % K."""

    rows: Tensor


def fixed(*values: Tensor) -> list[Shared]:
    """Inputs that are the same at all steps too."""
    return [Shared(one[None]) for one in values]


Input = Tensor | Shared
Step = Callable[..., Sequence[Tensor]]


class Loop(NamedTuple):
    """`step(*inputs)` gives the outputs, each (B, ...).

    With a `start` (B, d) it is `after, *outputs = step(state, *inputs)`, and the states (N+1, B, d) are the first
    result. `summed` has an entry for each of the last outputs: these have no axis of paths, are summed over them, and
    are added to row k % K of a result (K, ...).
    """

    step: Step
    inputs: Sequence[Input]
    steps: int
    start: Tensor | None = None
    backwards: bool = False  # from the last step to the first, with `start` as the last state
    summed: tuple[int, ...] = ()

    @property
    def tensors(self) -> list[Tensor]:
        """The start as an input (1, B, d), and then the others."""
        rows = [v.rows if isinstance(v, Shared) else v for v in self.inputs]
        return rows if self.start is None else [self.start[None], *rows]

    @property
    def shared(self) -> list[bool]:
        """For each of the `tensors`."""
        return [False] * (self.start is not None) + [isinstance(v, Shared) for v in self.inputs]

    @property
    def paths(self) -> int:
        return max(v.shape[1] for v, is_shared in zip(self.tensors, self.shared) if not is_shared)

    @property
    def order(self) -> range:
        return range(self.steps)[:: -1 if self.backwards else 1]

    def signature(self) -> tuple:
        """All that a trace depends on, but for the step."""
        kinds = ((v.shape[2 - one :], v.dtype, v.device, one) for v, one in zip(self.tensors, self.shared))
        return self.start is None, len(self.summed), *kinds


class Kernel:
    def __init__(self, loop: Loop, *, hurries: bool = True) -> None:
        tensors, shared = loop.tensors, loop.shared
        traced = trace(loop.step, [v[0] if one else v[0, :1] for v, one in zip(tensors, shared)], shared, hurries)
        own, first = len(traced.outputs) - len(loop.summed), len(traced.shared)
        dtype: Any = traced.graph.dtype
        processor = processor_for(dtype, tensors[0].device)
        self.sums = (ByTape if processor.shape.lanes == 1 else ByBlocks)(
            traced.graph, traced.outputs[own:], first + own
        )
        stores = [
            Instruction("store", (), (node,), (array, offset))
            for array, ids in enumerate(traced.outputs[:own], first)
            for offset, node in enumerate(ids.ravel().tolist())
        ]
        self.program = program_of(traced.graph, self.sums.instructions + stores, traced.shared)
        self.machine = Machine(processor, self.program)
        self.like, self.holds_weights = self.machine.numbers, traced.holds_weights
        self.constants = [one.to(self.like)[None, None] for one in traced.constants]
        self.shapes = [ids.shape[i < own :] for i, ids in enumerate(traced.outputs)]
        self.dtypes, self.own, self.has_hurried = traced.dtypes, own, traced.has_hurried

    def __call__(self, loop: Loop) -> tuple[list[Tensor], Tensor]:
        """The results, and the paths (B,) on which they cannot be trusted."""
        like, paths, steps, carries = self.like, loop.paths, loop.steps, loop.start is not None
        arrays = [self._array(v[:, None] if one else v) for v, one in zip(loop.tensors, loop.shared)]
        results = [like.new_empty(steps, paths, math.prod(shape)) for shape in self.shapes[: self.own]]
        outputs = results.copy()
        if carries:  # each step reads its state where the last one wrote it
            results[0] = states = like.new_empty(steps + 1, *outputs[0].shape[1:])
            states[-loop.backwards] = arrays[0][0]
            arrays[0], outputs[0] = (states[1:], states[:-1]) if loop.backwards else (states[:-1], states[1:])
        arrays, flags = [*arrays, *self.constants, *outputs], like.new_zeros(paths, dtype=torch.bool)

        def run(more: list[Tensor], steps: range) -> None:
            self.machine.run(arrays + more, steps, flags, in_order=carries or bool(loop.summed))

        results += self.sums.totals(run, loop.order, paths, loop.summed, like)
        shaped = (v.view(*v.shape[:-1], *shape) for v, shape in zip(results, self.shapes))
        return [v.to(dtype) for v, dtype in zip(shaped, self.dtypes)], flags

    def _array(self, values: Tensor) -> Tensor:
        """(K, B, numbers), without a copy of what was only expanded."""
        if values.ndim != 3 or values.dtype != self.like.dtype:
            own = values[: None if values.stride(0) else 1, : None if values.stride(1) else 1]
            return own.reshape(*own.shape[:2], math.prod(own.shape[2:])).to(self.like.dtype)
        return values
