"""The text of the native code: a whole rollout on blocks of paths, and two forms of its step.

The interpreter serves every program, so it is compiled once. A program that runs long gets a step of its own, whose
arithmetic stays in the processor's registers. Both give the same bits, so the clock may choose between them.
"""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .graph import ARITHMETIC
from .ir import ARITY, Function, Vectors
from .program import LANES, OPCODES, Instruction, encoded

# A job is an array of i64 with these fields, and then `ARRAY` for each array. Pointers are integers.
JOB = "code numbers count registers bytes paths first steps direction piece items flags threads ticket next".split()
ARRAY = "start", "step", "path", "entry", "period"  # its address, three strides in numbers, and its length in steps
COMPILED = frozenset([*ARITHMETIC, "read", "share", "copy"])  # the rest is a loop of its own, and stays interpreted

_STEP = "void @{}(ptr noalias %registers, ptr %code, ptr %arrays, i64 %k, i64 %path, i64 %last)"
_TILE = 6  # rows of a product at once, each in two vectors: the twelve sums and their factors fill sixteen registers
_GROUP = 8  # paths whose addresses fit the processor's registers
_LONGEST = 1500  # instructions in one piece of a compiled step; LLVM's time grows faster than a piece's length


class CodeShape(NamedTuple):
    """Of the code for one kind of processor."""

    dtype: type[np.floating]
    lanes: int  # paths that one thread takes at once: `LANES`, or 1 on a GPU
    width: int  # of them, those that one instruction of the processor takes

    @property
    def size(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def interpreter(self) -> str:
        return f"interpret_{self.size}_{self.lanes}"


class _Array:
    """One of the job's arrays, at the present step and the block's first path."""

    def __init__(self, v: Vectors, number: str | int) -> None:
        f, self.v = v.f, v
        fields = f.at("%arrays", f.int("mul", number, len(ARRAY)), "i64")
        start, step, self.path, self.entry, period = (f.get(fields, i) for i in range(len(ARRAY)))
        offset = f.int("add", f.int("mul", f.int("urem", "%k", period), step), f.int("mul", "%path", self.path))
        self.start = f.at(f.let(f"inttoptr i64 {start} to ptr"), offset, v.scalar)

    def shared(self, offset: str | int) -> str:
        """One of its numbers, in all lanes."""
        v = self.v
        return v.spread(v.f.get(self.start, v.f.int("mul", offset, self.entry), v.scalar), v.scalar)

    def lane(self, lane: str) -> str:
        """The lanes beyond the last path repeat it."""
        f = self.v.f
        return f.at(self.start, f.int("mul", f.int("min", lane, "%last"), self.path), self.v.scalar)

    def read(self, index: str, offset: str | int, stride: str | int, size: str | int, *, first: str | int = 0) -> str:
        """For the lanes from the `first` on."""
        v, f = self.v, self.v.f
        lanes = f.let(f"add {v.index} {v.lanes()}, {v.indices(str(first))}")
        last = v.indices("%last")
        lanes = f.let(
            f"select {v.mask} {f.let(f'icmp slt {v.index} {lanes}, {last}')}, {v.index} {lanes}, {v.index} {last}"
        )
        own = f.let(f"mul {v.index} {lanes}, {v.indices(self.path)}")
        along = f.let(
            f"mul {v.index} {v.checked_index(index, str(size))}, {v.indices(f.int('mul', stride, self.entry))}"
        )
        return v.gather(
            f.at(self.start, f.int("mul", offset, self.entry), v.scalar), f.let(f"add {v.index} {own}, {along}")
        )


class _Interpreter:
    """Each method writes the code for one run of instructions, and returns how many words follow its length."""

    def __init__(self, shape: CodeShape) -> None:
        self.shape, self.f = shape, Function(_STEP.format(shape.interpreter))
        f, self.v = self.f, Vectors(self.f, shape.dtype, shape.lanes)
        counter = f.variable("ptr", "%code")
        f.say("br label %next\nnext:")
        here = f.get(counter, 0, "ptr")
        self.count, self.words = f.word(here, 1), f.at(here, 2, "i32")
        cases = " ".join(f"i32 {i}, label %op{i}" for i in range(1, len(OPCODES)))
        f.say(f"switch i32 {f.get(here, 0, 'i32')}, label %stop [{cases}]")
        for i, op in list(enumerate(OPCODES))[1:]:
            f.say(f"op{i}:")
            length = getattr(self, op if op != "copy" and op not in ARITHMETIC else "arithmetic")(op)
            f.say(f"store ptr {f.at(self.words, length, 'i32')}, ptr {counter}\nbr label %next")
        f.say("stop:")

    def rows(self, width: int, first: int = 0) -> Iterator[list[str]]:
        """A loop over the run's instructions, each of so many words."""
        with self.f.loop(0, self.count) as i:
            row = self.f.at(self.words, self.f.int("add", self.f.int("mul", i, width), first), "i32")
            yield [self.f.word(row, j) for j in range(width)]

    def arithmetic(self, op: str) -> str:
        v, width = self.v, 1 + ARITY.get(op, 1)
        for target, *sources in self.rows(width):
            v.store(v.apply(op, *(v.load("%registers", one) for one in sources)), "%registers", target)
            v.keep_flags("%registers")
        return self.f.int("mul", self.count, width)

    def jump(self, op: str) -> str:
        f, v = self.f, self.v
        goes = v.any(v.test("une", v.load("%registers", f.word(self.words, 1)), 0))
        return f.let(f"select i1 {goes}, i64 {f.int('sub', f.word(self.words, 0), 2)}, i64 2")

    def load(self, op: str) -> str:
        """Or store. Paths that lie side by side, or share their numbers, move as one vector."""
        f, v, lanes = self.f, self.v, self.shape.lanes
        array = _Array(v, f.word(self.words, 0))

        def move(register: str, number: str, kind: str) -> None:
            source, target = (number, register) if op == "load" else (register, number)
            f.say(f"store {kind} {f.let(f'load {kind}, ptr {source}, align {v.size}')}, ptr {target}, align {v.size}")

        def number(start: str, offset: str) -> str:
            return f.at(start, f.int("mul", offset, array.entry), v.scalar)

        is_full = f.let(f"icmp eq i64 %last, {lanes - 1}")
        is_row = f.let(f"and i1 {is_full}, {f.let(f'icmp eq i64 {array.path}, 1')}")
        is_shared = f.let(f"icmp eq i64 {array.path}, 0") if op == "load" else "false"
        with f.when(is_row):
            for register, offset in self.rows(2, 1):
                move(f.at("%registers", register), number(array.start, offset), v.kind)
        with f.when(is_shared):
            for register, offset in self.rows(2, 1):
                v.store(array.shared(offset), "%registers", register)
        group = min(_GROUP, lanes)
        with f.when(f.let(f"xor i1 {f.let(f'or i1 {is_row}, {is_shared}')}, true")), f.loop(0, lanes, group) as first:
            starts = [array.lane(f.int("add", first, j)) for j in range(group)]
            own = f.at("%registers", first, v.scalar)
            for register, offset in self.rows(2, 1):
                for j, start in enumerate(starts):
                    move(f.at(f.at(own, register), j, v.scalar), number(start, offset), v.scalar)
        return f.int("add", f.int("mul", self.count, 2), 1)

    store = load

    def share(self, op: str) -> str:
        array = _Array(self.v, self.f.word(self.words, 0))
        for register, offset in self.rows(2, 1):
            self.v.store(array.shared(offset), "%registers", register)
        return self.f.int("add", self.f.int("mul", self.count, 2), 1)

    def read(self, op: str) -> str:
        f, v = self.f, self.v
        array = _Array(v, f.word(self.words, 0))
        for target, index, *place in self.rows(5, 1):
            v.store(array.read(v.load("%registers", index), *place), "%registers", target)
            v.keep_flags("%registers")
        return f.int("add", f.int("mul", self.count, 5), 1)

    def pick(self, op: str) -> str:
        f, v = self.f, self.v
        index = v.checked_index(v.load("%registers", f.word(self.words, 1)), f.int("sub", self.count, 2))
        offsets = f.let(f"udiv {v.index} {v.gather(f.at(self.words, 2, 'i32'), index, 'i32')}, splat (i32 {v.size})")
        v.store(
            v.gather("%registers", f.let(f"add {v.index} {offsets}, {v.lanes()}")), "%registers", f.word(self.words, 0)
        )
        v.keep_flags("%registers")
        return self.count

    def product(self, op: str) -> str:
        f, v = self.f, Vectors(self.f, self.shape.dtype, min(2 * self.shape.width, self.shape.lanes))
        number, offset, stride, columns, spacing, rows = (f.word(self.words, i) for i in range(6))
        array, targets = _Array(v, number), f.at(self.words, 6, "i32")
        sources = f.at(targets, rows, "i32")
        stride = f.int("mul", stride, array.entry)
        with f.loop(0, self.shape.lanes, v.width) as lane, f.loop(0, rows, _TILE) as first:
            own = f.at("%registers", lane, v.scalar)
            tile = _tile(f, first, rows)
            offsets = [f.int("mul", f.int("add", offset, f.int("mul", row, spacing)), array.entry) for row in tile]
            weights = [f.at(array.start, one, v.scalar) for one in offsets]
            sums = _multiplied(
                v, ["zeroinitializer"] * _TILE, weights, columns, stride, lambda j: v.load(own, f.word(sources, j))
            )
            for row, total in zip(tile, sums):
                v.store(total, own, f.word(targets, row))
        return self.count

    def sum(self, op: str) -> str:
        """Adds each register's sum over the paths to the block's own array."""
        f, v = self.f, self.v
        array = _Array(v, f.word(self.words, 0))
        exists = f.let(f"icmp sle {v.index} {v.lanes()}, {v.indices('%last')}")
        with f.loop(2, self.count) as i:
            total = v.total(v.select(exists, v.load("%registers", f.word(self.words, i)), 0))
            place = f.at(array.start, f.int("sub", i, 2), v.scalar)
            f.say(f"store {v.scalar} {f.let(f'fadd {v.scalar} {total}, {f.get(place, 0, v.scalar)}')}, ptr {place}")
        return self.count

    def outer(self, op: str) -> str:
        """The same for Σ short ⊗ long. A strip of the long side is turned, so that one vector holds it for one path."""
        f, lanes = self.f, self.shape.lanes
        v, strip = (Vectors(f, self.shape.dtype, min(n * self.shape.width, lanes)) for n in (1, 2))
        array = _Array(v, f.word(self.words, 0))
        rows = f.word(self.words, 1)
        short = f.at(self.words, 2, "i32")
        long = f.at(short, rows, "i32")
        columns = f.int("sub", f.int("sub", self.count, 2), rows)
        spacing = f.int("and", f.int("add", columns, LANES - 1), -LANES)
        turned = f.room(lanes * strip.width * v.size)
        with f.loop(0, columns, strip.width) as first:
            with f.loop(0, strip.width, v.width) as part, f.loop(0, lanes, v.width) as lane:
                own = f.at("%registers", lane, v.scalar)
                begin = f.int("add", first, part)
                square = [f.int("min", f.int("add", begin, j), f.int("sub", columns, 1)) for j in range(v.width)]
                corner = f.at(turned, f.int("add", f.int("mul", lane, strip.width), part), v.scalar)
                for j, row in enumerate(v.transposed([v.load(own, f.word(long, column)) for column in square])):
                    v.store(row, corner, j * strip.width * v.size)
            with f.loop(0, rows, _TILE) as top:
                tile = _tile(f, top, rows)
                places = [f.at(array.start, f.int("add", f.int("mul", row, spacing), first), v.scalar) for row in tile]
                factors = [f.at("%registers", f.word(short, row)) for row in tile]
                sums = [strip.load(at, 0) for at in places]
                found = _multiplied(
                    strip,
                    sums,
                    factors,
                    f.int("add", "%last", 1),
                    1,
                    lambda j: strip.load(turned, f.int("mul", j, strip.width * v.size)),
                )
                for total, place in zip(found, places):
                    strip.store(total, place, 0)
        return self.count


def _tile(f: Function, first: str, rows: str) -> list[str]:
    """A last tile that is too short repeats its last row."""
    return [f.int("min", f.int("add", first, i), f.int("sub", rows, 1)) for i in range(_TILE)]


def _multiplied(
    v: Vectors, sums: list[str], rows: list[str], count: str, stride: str | int, vector: Callable[[str], str]
) -> list[str]:
    """Each of the sums, plus Σ_j row[j·stride]·vector(j) for its own row of numbers."""
    f = v.f
    totals = [f.variable(v.kind, one) for one in sums]
    with f.loop(0, count) as j:
        value, along = vector(j), f.int("mul", j, stride)
        for row, total in zip(rows, totals):
            factor = v.spread(f.get(row, along, v.scalar), v.scalar)
            f.say(f"store {v.kind} {v.apply('fma', factor, value, f.get(total, 0, v.kind))}, ptr {total}")
    return [f.get(total, 0, v.kind) for total in totals]


def interpreter(shape: CodeShape) -> Function:
    return _Interpreter(shape).f


def compiled_step(shape: CodeShape, instructions: tuple[Instruction, ...]) -> tuple[Function, list[int]]:
    """The function @step, and its code. It leaves to the interpreter what is no arithmetic."""
    f, words = Function(_STEP.format("step")), list[int]()
    kinds = {"label": "label", "jump": "jump"} | dict.fromkeys(COMPILED, "own")
    live = _live_after(instructions)
    for kind, group in groupby(enumerate(instructions), lambda pair: kinds.get(pair[1].op)):
        places, run = zip(*group)
        if kind is None:
            code = f.at("%code", len(words), "i32")
            f.say(f"call {_STEP.format(shape.interpreter).replace('%code', code).replace(' noalias', '')}")
            words += encoded(run, shape.size)
        elif kind == "own":
            for i in range(0, len(run), _LONGEST):
                _arithmetic(f, shape, run[i : i + _LONGEST], live[places[i] : places[i] + _LONGEST])
        for one in run if kind == "label" else ():
            f.say(f"br label %loop{one.detail}\nloop{one.detail}:")
        for one in run if kind == "jump" else ():
            v = Vectors(f, shape.dtype, shape.lanes)
            goes = v.any(v.test("une", v.load("%registers", one.sources[0] * LANES * shape.size), 0))
            f.say(f"br i1 {goes}, label %loop{one.detail}, label %after{one.detail}\nafter{one.detail}:")
    return f, words


def _live_after(instructions: tuple[Instruction, ...]) -> list[float]:
    """For each instruction, the place of the last one that reads its result. A copy may be read in the next turn."""
    last, found = dict[int, int](), list[float]()
    for at in reversed(range(len(instructions))):
        one = instructions[at]
        read = max((last.pop(register, at) for register in one.targets), default=at)
        found.append(np.inf if one.op == "copy" else read - at)
        for register in one.sources:
            last.setdefault(register, at)
    return found[::-1]


def _arithmetic(f: Function, shape: CodeShape, run: tuple[Instruction, ...], lives: list[float]) -> None:
    """A result is stored only if it `lives` beyond the run."""
    v = Vectors(f, shape.dtype, shape.width)
    values = dict[int, str]()
    row = LANES * shape.size
    arrays = {
        number: _Array(v, number) for number in sorted({one.detail[0] for one in run if one.op in ("read", "share")})
    }
    with f.loop(0, shape.lanes, shape.width) as lane:
        own = f.at("%registers", lane, v.scalar)
        for at, (one, life) in enumerate(zip(run, lives)):
            operands = [values.get(register) or v.load(own, register * row) for register in one.sources]
            if one.op == "read":
                found = arrays[one.detail.array].read(operands[0], *one.detail[1:], first=lane)
            elif one.op == "share":
                found = arrays[one.detail[0]].shared(one.detail[1])
            else:
                found = v.apply(one.op, *operands)
            values[one.targets[0]] = found
            if at + life >= len(run):
                v.store(found, own, one.targets[0] * row)
            if len(v.flagged) > 1:
                v.flagged = [f.let(f"or {v.mask} {v.flagged[0]}, {v.flagged[1]}")]
        v.keep_flags(own)


def rollout(shape: CodeShape, step: str, *, on_gpu: bool) -> Function:
    """@run(job), which every thread calls. An item of work is a block of paths and a piece of the steps.

    With one lane, neighbouring threads share the rows of a block of registers, so that a GPU reads them in one access.
    """
    f = Function(f"{'ptx_kernel ' * on_gpu}void @run(ptr %job)")
    v = Vectors(f, shape.dtype, shape.lanes)
    job = {name: f.get("%job", i) for i, name in enumerate(JOB)}
    code, numbers, flags = (f.let(f"inttoptr i64 {job[name]} to ptr") for name in ("code", "numbers", "flags"))

    def taken(name: str) -> str:
        return f.let(f"atomicrmw add ptr {f.at('%job', JOB.index(name), 'i64')}, i64 1 monotonic")

    if on_gpu:
        block, size, own = (
            f.let(f"zext i32 {f.call('i32', f'llvm.nvvm.read.ptx.sreg.{name}.x')} to i64")
            for name in ("ctaid", "ntid", "tid")
        )
        thread = f.int("add", f.int("mul", block, size), own)
    else:
        thread = taken("ticket")
    sharing = LANES // shape.lanes
    offset = f.int("mul", f.int("udiv", thread, sharing), job["bytes"])
    offset = f.int("add", offset, f.int("mul", f.int("urem", thread, sharing), shape.size))
    registers = f.at(f.let(f"inttoptr i64 {job['registers']} to ptr"), offset)
    with f.loop(0, job["count"]) as i:
        v.store(v.spread(f.get(numbers, i, v.scalar), v.scalar), registers, f.int("mul", i, LANES * shape.size))

    blocks = f.int("udiv", f.int("add", job["paths"], shape.lanes - 1), shape.lanes)
    counter = f.variable("i64", thread if on_gpu else taken("next"))
    f.say("br label %item\nitem:")
    item = f.get(counter)
    with f.when(f.let(f"icmp slt i64 {item}, {job['items']}")):
        path = f.int("mul", f.int("urem", item, blocks), shape.lanes)
        last = f.int("sub", f.int("min", f.int("sub", job["paths"], path), shape.lanes), 1)
        begin = f.int("mul", f.int("udiv", item, blocks), job["piece"])
        v.store("zeroinitializer", registers, 0)
        with f.loop(begin, f.int("min", f.int("add", begin, job["piece"]), job["steps"])) as j:
            k = f.int("add", job["first"], f.int("mul", j, job["direction"]))
            arrays = f.at("%job", len(JOB), "i64")
            f.say(f"call void @{step}(ptr {registers}, ptr {code}, ptr {arrays}, i64 {k}, i64 {path}, i64 {last})")
        with (
            f.when(v.any(v.test("une", v.load(registers, 0), 0))),
            f.loop(0, f.int("add", last, 1)) as lane,
            f.when(f.let(f"fcmp une {v.scalar} {f.get(registers, lane, v.scalar)}, 0.0")),
        ):
            f.say(f"store i8 1, ptr {f.at(flags, f.int('add', path, lane))}")
        following = f.int("add", item, job["threads"]) if on_gpu else taken("next")
        f.say(f"store i64 {following}, ptr {counter}\nbr label %item\n{f.label()}:")
    return f


def module(*functions: Function, calls: str | None = None) -> str:
    """It `calls` an interpreter that lies in another module."""
    declared = {line for one in functions for line in one.declared} | (
        {f"declare {_STEP.format(calls)}"} if calls else {*()}
    )
    return "\n".join([*(one.text() for one in functions), *sorted(declared)])
