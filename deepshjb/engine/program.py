"""A traced step as a list of instructions on numbered registers, and the same as the words that a machine reads."""

import math
from collections import defaultdict
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .graph import ARITHMETIC, Graph, Node

LANES = 32  # paths in one register. With fewer the instructions' own cost shows, and with more the cache overflows
OPCODES = ["stop", "jump", "load", "store", "share", "read", "pick", "product", "outer", "sum", "copy", *ARITHMETIC]


class Instruction(NamedTuple):
    op: str
    targets: tuple[int, ...]  # registers
    sources: tuple[int, ...]
    detail: Any = None  # an array and an offset, a `Place`, or the label of a loop


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    numbers: np.ndarray  # the first registers' values. They are data, so a problem's numbers are not part of its code
    registers: int

    @property
    def work(self) -> int:
        """For one step of one path, in multiplications of a matrix product. Anything else costs about four."""
        return sum(map(_work, self.instructions))


def _work(one: Instruction) -> int:
    if one.op == "outer":
        return one.detail[1] * (len(one.sources) - one.detail[1])
    return len(one.targets) * len(one.sources) if one.op == "product" else 4


def program_of(graph: Graph, results: list[Instruction], shared: list[bool]) -> Program:
    """The `results` are its last instructions, and name nodes. `shared` says which arrays all paths share."""
    nodes = _needed(graph, [node for one in results for node in one.sources] + graph.effects)
    numbers = [i for i, node in nodes.items() if node[0] == "number"]
    # A path's own inputs come first, so that the arithmetic after them is in long pieces.
    own = {i: node[2] for i, node in nodes.items() if node[0] == "input" and not shared[node[2][0]]}
    steps = [Instruction("load", (i,), (), own[i]) for i in sorted(own, key=own.__getitem__)]
    steps += [one for i, node in nodes.items() if i not in own for one in _instructions(graph, i, node)]
    instructions, registers = _allocated(steps + results, numbers)
    return Program(instructions, np.array([0.0, *(graph.numbers[i] for i in numbers)], graph.dtype), registers)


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
    if op == "input":
        return [Instruction("share", (i,), (), detail)]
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
    for at, (op, targets, sources, detail) in enumerate(steps):
        for node in targets:
            made.setdefault(node, at)
            last[node] = at
        for node in sources:
            last[node] = at
        if op == "label":
            labels[detail] = at
        elif op == "jump":  # what a loop reads from before it must last to its end
            begin = labels[detail]
            inside = (node for one in steps[begin : at + 1] for node in (*one.targets, *one.sources))
            last.update({node: at for node in inside if made.get(node, math.inf) < begin})
    # Register 0 marks the paths that torch must play again.
    register = {node: 1 + i for i, node in enumerate(numbers)}
    free = list[int]()
    found = []
    ending = defaultdict[int, list[int]](list)
    for node in made:
        ending[last[node]].append(node)
    count, loops, of = 1 + len(numbers), list(labels), register.__getitem__
    for at, (op, targets, sources, detail) in enumerate(steps):
        for node in targets:
            if node not in register:
                register[node] = free.pop() if free else (count := count + 1) - 1
        detail = loops.index(detail) if op in ("label", "jump") else detail
        found.append(Instruction(op, tuple(map(of, targets)), tuple(map(of, sources)), detail))
        free += map(of, ending.pop(at, ()))
    return tuple(found), count


def encoded(instructions: tuple[Instruction, ...], itemsize: int) -> list[int]:
    """Runs of one operation, each as its opcode, its length and its operands. A register is its offset in bytes."""
    words, labels, size = list[int](), dict[int, int](), LANES * itemsize

    def kind(one: Instruction) -> tuple[str, Any]:
        return one.op, one.detail[0] if one.op in ("load", "store", "share", "read") else None

    for (op, array), group in groupby(instructions, kind):
        run = list(group)
        rows = [[size * register for register in (*one.targets, *one.sources)] for one in run]
        if op == "label":
            labels |= {one.detail: len(words) for one in run}
        elif op in ("load", "store", "share", "read"):
            words += [OPCODES.index(op), len(run), array]
            words += [word for row, one in zip(rows, run) for word in (*row, *one.detail[1:])]
        elif op in ("jump", "pick", "product", "outer", "sum"):
            for row, one in zip(rows, run):
                more = [labels[one.detail] - len(words)] if op == "jump" else []
                more += [*one.detail[0], one.detail[1], len(one.targets)] if op == "product" else []
                more += one.detail if op in ("outer", "sum") else []
                words += [OPCODES.index(op), len(more) + len(row), *more, *row]
        else:
            words += [OPCODES.index(op), len(run), *(word for row in rows for word in row)]
    return [*words, OPCODES.index("stop"), 0]
