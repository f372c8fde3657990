"""A traced step as a list of instructions on numbered registers, and the same as the words that a machine reads."""

import math
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .graph import ARITHMETIC, ZERO, Graph, Ids, Node

LANES = 32  # paths in one register. With fewer the instructions' own cost shows, and with more the cache overflows
OPCODES = ["stop", "jump", "load", "store", "read", "pick", "product", "copy", *ARITHMETIC]
FLAGS = 0  # the register that marks the paths which torch must play again


class Instruction(NamedTuple):
    op: str
    targets: tuple[int, ...]  # registers
    sources: tuple[int, ...]
    detail: Any = None  # an array and an offset, a `Place`, or the label of a loop


class Sum(NamedTuple):
    """Part of an output that is summed over the paths, from rows of the tape: Σ left ⊗ right, or Σ left alone."""

    left: slice
    right: slice | None
    entries: Ids | None  # of that sum, unless all are taken in order
    places: Ids | None  # in the output, likewise


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    numbers: np.ndarray  # the first registers' values. They are data, so a problem's numbers are not part of its code
    registers: int
    tape_rows: int
    sums: list[list[Sum]]  # for each summed output

    @property
    def work(self) -> int:
        """For one step of one path, in multiplications of a matrix product. Anything else costs about four."""
        return sum(len(v.targets) * len(v.sources) if v.op == "product" else 4 for v in self.instructions)


def program_of(graph: Graph, outputs: list[Ids], first_array: int, summed: list[bool]) -> Program:
    """Each output that is not `summed` is written to the next array from `first_array` on. The tape comes last."""
    tape = _Tape(graph)
    sums = [tape.sums(ids.ravel()) for ids, is_summed in zip(outputs, summed) if is_summed]
    arrays = [ids.ravel().tolist() for ids, is_summed in zip(outputs, summed) if not is_summed] + [tape.rows]
    stores = [(node, (first_array + i, offset)) for i, ids in enumerate(arrays) for offset, node in enumerate(ids)]
    nodes = _needed(graph, [node for node, _ in stores] + graph.effects)
    numbers = [i for i, node in nodes.items() if node[0] == "number"]
    # Inputs come first, so that the arithmetic after them is in long pieces.
    loads = sorted((node[2], i) for i, node in nodes.items() if node[0] == "input")
    steps = [Instruction("load", (i,), (), detail) for detail, i in loads]
    for i, node in nodes.items():
        steps += _instructions(graph, i, node)
    steps += [Instruction("store", (), (node,), detail) for node, detail in stores]
    instructions, registers = _allocated(steps, numbers)
    values = np.array([0.0, *(graph.numbers[i] for i in numbers)], graph.dtype)
    return Program(instructions, values, registers, len(tape.rows), sums)


class _Tape:
    """The rows that a step writes so that sums over the paths can be taken afterwards, by matrix products."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.rows, self.known = graph, list[int](), dict[tuple[int, ...], slice]()

    def place(self, nodes: tuple[int, ...]) -> slice:
        if nodes not in self.known:
            self.known[nodes] = slice(len(self.rows), len(self.rows) + len(nodes))
            self.rows += nodes
        return self.known[nodes]

    def sums(self, ids: Ids) -> list[Sum]:
        found, left = [], ids != ZERO
        for at in range(len(ids)):
            if left[at] and (node := self.graph.nodes[ids[at]])[0] == "outer":
                first, rows, columns = node[2]
                own = (first <= ids) & (ids < first + (count := len(rows) * len(columns)))
                entries = None if np.array_equal(ids[own] - first, np.arange(count)) else ids[own] - first
                found.append(
                    Sum(self.place(rows), self.place(columns), entries, None if own.all() else own.nonzero()[0])
                )
                left &= ~own
            if at % 64 == 0 and not left.any():
                break
        if left.any():
            found.append(
                Sum(self.place(tuple(ids[left].tolist())), None, None, None if left.all() else left.nonzero()[0])
            )
        return found


def _needed(graph: Graph, wanted: list[int]) -> dict[int, Node]:
    """In the order in which they were made."""
    found = dict[int, Node]()
    while wanted:
        if (i := wanted.pop()) not in found:
            node = graph.nodes[i]
            if node[0] == "outer":
                first, left, right = node[2]
                node = "mul", (left[(i - first) // len(right)], right[(i - first) % len(right)]), None
            found[i] = node
            wanted += node[1]
    return {i: found[i] for i in sorted(found)}


def _instructions(graph: Graph, i: int, node: Node) -> list[Instruction]:
    """With nodes in the place of registers."""
    op, operands, detail = node
    if op in ARITHMETIC or op == "read":
        return [Instruction(op, (i,), operands, detail)]
    if op in ("variable", "result"):
        return [Instruction("copy", (i,), operands[:1])]
    if op == "pick":
        return [Instruction(op, (i,), (operands[0], *graph.nodes[operands[1]][1]))]
    if op == "product":
        return [Instruction(op, tuple(range(i + 1, i + 1 + detail[2])), operands, detail[:2])]
    if op == "begin":
        return [Instruction("label", (), (), i)]
    if op == "end":
        begin, going, *pairs = operands
        copies = (Instruction("copy", (old,), (new,)) for old, new in zip(pairs, pairs[len(pairs) // 2 :]))
        return [*copies, Instruction("jump", (), (going,), begin)]
    return []


def _allocated(steps: list[Instruction], numbers: list[int]) -> tuple[tuple[Instruction, ...], int]:
    """With registers, each of which is used again as soon as its node is no longer needed; and how many there are."""
    made, last, labels = dict[int, int](), dict[int, int](), dict[int, int]()
    for at, step in enumerate(steps):
        for node in step.targets:
            made.setdefault(node, at)
            last[node] = at
        last.update(dict.fromkeys(step.sources, at))
        if step.op == "label":
            labels[step.detail] = at
        elif step.op == "jump":  # what a loop reads from before it must last to its end
            begin = labels[step.detail]
            last.update({node: at for node, read in last.items() if read > begin > made.get(node, math.inf)})
    register, free, found = {node: 1 + i for i, node in enumerate(numbers)}, list[int](), []
    ending: list[list[int]] = [[] for _ in steps]
    for node in made:
        ending[last[node]].append(node)
    count, loops = 1 + len(numbers), list(labels)
    for step, ended in zip(steps, ending):
        for node in step.targets:
            if node not in register:
                register[node] = free.pop() if free else (count := count + 1) - 1
        targets, sources = (tuple(map(register.__getitem__, nodes)) for nodes in step[1:3])
        detail = loops.index(step.detail) if step.op in ("label", "jump") else step.detail
        found.append(Instruction(step.op, targets, sources, detail))
        free += map(register.__getitem__, ended)
    return tuple(found), count


def encoded(instructions: tuple[Instruction, ...], itemsize: int) -> list[int]:
    """Runs of one operation, each as its opcode, its length and its operands. A register is its offset in bytes."""
    words, labels, size = list[int](), dict[int, int](), LANES * itemsize

    def kind(one: Instruction) -> tuple[str, Any]:
        return one.op, one.detail[0] if one.op in ("load", "store", "read") else None

    for (op, array), group in groupby(instructions, kind):
        run = list(group)
        rows = [[size * register for register in (*one.targets, *one.sources)] for one in run]
        if op == "label":
            labels |= {one.detail: len(words) for one in run}
        elif op in ("load", "store", "read"):
            words += [OPCODES.index(op), len(run), array]
            words += [word for row, one in zip(rows, run) for word in (*row, *one.detail[1:])]
        elif op in ("jump", "pick", "product"):
            for row, one in zip(rows, run):
                more = [labels[one.detail] - len(words)] if op == "jump" else []
                more += [*one.detail[0], one.detail[1], len(one.targets)] if op == "product" else []
                words += [OPCODES.index(op), len(more) + len(row), *more, *row]
        else:
            words += [OPCODES.index(op), len(run), *(word for row in rows for word in row)]
    return [*words, OPCODES.index("stop"), 0]
