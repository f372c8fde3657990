"""Outputs that are summed over the paths, as the gradient in a network's weights is.

A CPU adds up each block of paths by itself, and then the blocks in a fixed order. A GPU's threads have one path each,
so they write the terms to a tape, and one matrix product over that takes the sum.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .graph import ZERO, Graph, Ids
from .program import LANES, Instruction

_TAPE = 2**27  # numbers that are written before they are summed

Run = Callable[[list[Tensor], range], None]  # runs these steps, with these arrays after the outputs


class Part(NamedTuple):
    """Of an output: Σ left ⊗ right, or Σ left alone."""

    left: tuple[int, ...]  # nodes
    right: tuple[int, ...]
    entries: Ids | None  # of that sum, unless all are taken in order
    places: Ids | None  # in the output, likewise

    def placed(self, sums: Tensor, size: int) -> Tensor:
        """From the whole sum (K, numbers) to its share of the output (K, size)."""
        sums = sums if self.entries is None else sums[:, self.entries]
        if self.places is None:
            return sums
        return sums.new_zeros(len(sums), size).index_copy_(1, torch.as_tensor(self.places).to(sums.device), sums)


def _parts(graph: Graph, ids: Ids) -> Iterator[Part]:
    left, at = ids != ZERO, 0
    while (ahead := left[at:].nonzero()[0]).size:
        at += int(ahead[0]) + 1
        op, _, detail = graph.nodes[ids[at - 1]]
        if op == "outer":
            first, rows, columns = detail
            own = (first <= ids) & (ids < first + (count := len(rows) * len(columns)))
            entries = None if np.array_equal(ids[own] - first, np.arange(count)) else ids[own] - first
            yield Part(rows, columns, entries, None if own.all() else own.nonzero()[0])
            left &= ~own
    if left.any():
        yield Part(tuple(ids[left].tolist()), (), None, None if left.all() else left.nonzero()[0])


class ByBlocks:
    """Each part has an array of its own, from `first_array` on. The `instructions` name nodes."""

    def __init__(self, graph: Graph, outputs: list[Ids], first_array: int) -> None:
        self.sizes = [ids.size for ids in outputs]
        self.parts = [(i, part) for i, ids in enumerate(outputs) for part in _parts(graph, ids.ravel())]
        self.instructions = list[Instruction]()
        for array, (_, (left, right, *_)) in enumerate(self.parts, first_array):
            short, long = sorted((left, right), key=len)
            self.instructions.append(Instruction("outer" if short else "sum", (), short + long, (array, len(short))))

    def totals(self, run: Run, steps: range, paths: int, periods: tuple[int, ...], like: Tensor) -> list[Tensor]:
        """Each (K, numbers), with step k in the row k % K."""
        blocks, arrays = -(-paths // LANES), list[Tensor]()
        for i, part in self.parts:
            short, long = sorted(map(len, part[:2]))
            arrays.append(like.new_zeros(periods[i], blocks, max(short, 1), -(-long // LANES) * LANES))
        # A block's first path finds its array at its own place along the paths.
        run(
            [v.as_strided((len(v), paths, 1), (v.stride(0), math.prod(v.shape[2:]) // LANES, 1)) for v in arrays], steps
        )
        found: list[Tensor | None] = [None] * len(periods)
        for (i, part), array in zip(self.parts, arrays):
            sums = array.sum(1)[..., : max(map(len, part[:2]))]
            share = part.placed((sums.mT if len(part.left) > len(part.right) else sums).flatten(1), self.sizes[i])
            found[i] = share if (so_far := found[i]) is None else so_far + share
        return [like.new_zeros(k, size) if v is None else v for v, k, size in zip(found, periods, self.sizes)]


class ByTape(ByBlocks):
    def __init__(self, graph: Graph, outputs: list[Ids], first_array: int) -> None:
        super().__init__(graph, outputs, first_array)
        self.rows, self.instructions = dict[tuple[int, ...], slice](), []
        for nodes in dict.fromkeys(nodes for _, part in self.parts for nodes in part[:2]):
            self.rows[nodes] = slice(first := len(self.instructions), first + len(nodes))
            self.instructions += [Instruction("store", (), (v,), (first_array, i)) for i, v in enumerate(nodes, first)]

    def totals(self, run: Run, steps: range, paths: int, periods: tuple[int, ...], like: Tensor) -> list[Tensor]:
        count = min(len(steps), max(1, _TAPE // max(len(self.instructions) * paths, 1)))
        tape = like.new_empty(len(self.instructions), count, paths)
        found = [like.new_zeros(period, size) for period, size in zip(periods, self.sizes)]
        for first in range(0, len(steps), count)[:: steps.step]:
            some = range(first, min(first + count, len(steps)))
            run([tape.permute(1, 2, 0)], some[:: steps.step])
            for i, part in self.parts:
                rows = (
                    tape[:, : len(some)].flatten(1)[None] if periods[i] == 1 else tape[:, : len(some)].transpose(0, 1)
                )
                left, right = (rows[:, self.rows[nodes]] for nodes in part[:2])
                sums = (left @ right.mT).flatten(1) if part.right else left.sum(-1)
                index = (first + torch.arange(len(sums), device=like.device)) % periods[i]
                found[i].index_add_(0, index, part.placed(sums, self.sizes[i]))
        return found
