"""One traced step, ready to be repeated over the steps and paths of any arrays like those it was traced on."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .machine import Machine
from .processors import processor_for
from .program import Sum, program_of
from .trace import trace

_TAPE = 2**19  # numbers that are written before they are summed, so that they are still in a CPU's cache
_GPU_TAPE = 2**27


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
    def __init__(self, loop: Loop) -> None:
        tensors, shared = loop.tensors, loop.shared
        traced = trace(loop.step, [v[0] if one else v[0, :1] for v, one in zip(tensors, shared)], shared)
        own = len(traced.outputs) - len(loop.summed)
        summed = [i >= own for i in range(len(traced.outputs))]
        self.program = program_of(traced.graph, traced.outputs, len(tensors) + len(traced.constants), summed)
        self.machine = Machine(processor_for(traced.graph.dtype, tensors[0].device), self.program)
        self.like, self.holds_weights = self.machine.numbers, traced.holds_weights
        self.constants = [one.to(self.like)[None, None] for one in traced.constants]
        self.shapes = [ids.shape if is_summed else ids.shape[1:] for ids, is_summed in zip(traced.outputs, summed)]
        self.dtypes, self.own = traced.dtypes, own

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
        if loop.summed:
            results += self._summed(loop, arrays, flags)
        else:
            self.machine.run(arrays, loop.order, flags, in_order=carries)
        shaped = (v.view(*v.shape[:-1], *shape) for v, shape in zip(results, self.shapes))
        return [v.to(dtype) for v, dtype in zip(shaped, self.dtypes)], flags

    def _array(self, values: Tensor) -> Tensor:
        """(K, B, numbers), without a copy of what was only expanded."""
        if values.ndim != 3 or values.dtype != self.like.dtype:
            own = values[: None if values.stride(0) else 1, : None if values.stride(1) else 1]
            return own.reshape(*own.shape[:2], math.prod(own.shape[2:])).to(self.like.dtype)
        return values

    def _summed(self, loop: Loop, arrays: list[Tensor], flags: Tensor) -> list[Tensor]:
        like, rows, paths = self.like, self.program.tape_rows, len(flags)
        count = min(loop.steps, max(1, (_TAPE if like.is_cpu else _GPU_TAPE) // max(rows * paths, 1)))
        # Rows whose distance is a power of two would all compete for the same few lines of the cache.
        tape = like.new_empty(rows, count * paths + 16)[:, : count * paths].unflatten(1, (count, paths))
        totals = [
            like.new_zeros(period, math.prod(shape)) for period, shape in zip(loop.summed, self.shapes[self.own :])
        ]
        for first in range(0, loop.steps, count)[:: loop.order.step]:
            some = range(first, min(first + count, loop.steps))
            self.machine.run(
                [*arrays, tape.permute(1, 2, 0)], some[:: loop.order.step], flags, in_order=loop.start is not None
            )
            for total, parts in zip(totals, self.program.sums):
                for part in parts:
                    _add(total, part, tape[:, : len(some)], some)
        return totals


def _add(total: Tensor, part: Sum, tape: Tensor, steps: range) -> None:
    """To a total (K, numbers), from a tape (rows, steps, B)."""
    tape = tape.flatten(1)[None] if len(total) == 1 else tape.transpose(0, 1)
    left = tape[:, part.left]
    found = left.sum(-1) if part.right is None else (left @ tape[:, part.right].mT).flatten(1)
    found = found if part.entries is None else found[:, part.entries]
    if part.places is not None:
        found = total.new_zeros(len(found), total.shape[1]).index_copy_(
            1, torch.as_tensor(part.places).to(total.device), found
        )
    if len(total) == 1:
        total += found
    else:
        total.index_add_(0, torch.arange(steps.start, steps.stop, device=total.device) % len(total), found)
