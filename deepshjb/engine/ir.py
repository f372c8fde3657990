"""Writing LLVM's text: functions with loops, and the graph's arithmetic on vectors.

No operation is marked as fast or as free to fuse. So any width of vector, and any order of the instructions, gives
the same bits.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np

_PLAIN = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"fma": "fma", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint"}
ARITY = {"fma": 3, "where": 3} | dict.fromkeys([*_PLAIN, "max", "min", "lt", "le", "eq"], 2)  # else 1


class Function:
    """Values are names such as %v7, or numbers. Integers are i64 unless said."""

    def __init__(self, header: str) -> None:
        self.header = header
        self.slots = list[str]()
        self.lines = list[str]()
        self.declared = set[str]()

    def text(self) -> str:
        return "\n".join([f"define {self.header} {{", *self.slots, *self.lines, "ret void\n}"])

    def say(self, line: str) -> None:
        self.lines.append(line)

    def let(self, line: str) -> str:
        self.say(f"{(name := f'%v{len(self.lines)}')} = {line}")
        return name

    def label(self) -> str:
        self.say("")
        return f"b{len(self.lines)}"

    def call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        """Of an intrinsic, with (type, value) for each argument."""
        self.declared.add(f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})")
        return self.let(f"call {result} @{name}({', '.join(map(' '.join, arguments))})")

    def int(self, op: str, a: Any, b: Any) -> str:
        if op == "min":
            return self.let(f"select i1 {self.let(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")
        return self.let(f"{op} i64 {a}, {b}")

    def at(self, pointer: str, index: Any, kind: str = "i8") -> str:
        return self.let(f"getelementptr {kind}, ptr {pointer}, i64 {index}")

    def get(self, pointer: str, index: Any = 0, kind: str = "i64") -> str:
        return self.let(f"load {kind}, ptr {self.at(pointer, index, kind) if index else pointer}")

    def word(self, code: str, index: Any) -> str:
        return self.let(f"sext i32 {self.get(code, index, 'i32')} to i64")

    def variable(self, kind: str, first: Any) -> str:
        self.slots.append(f"{(name := f'%s{len(self.slots)}')} = alloca {kind}")
        self.say(f"store {kind} {first}, ptr {name}")
        return name

    def room(self, size: Any) -> str:
        """So many bytes on the stack."""
        self.slots.append(f"{(name := f'%s{len(self.slots)}')} = alloca [{size} x i8], align 64")
        return name

    @contextmanager
    def loop(self, first: Any, end: Any, stride: Any = 1) -> Iterator[str]:
        counter, name = self.variable("i64", first), self.label()
        self.say(f"br label %{name}\n{name}:")
        goes = self.let(f"icmp slt i64 {(i := self.get(counter))}, {end}")
        self.say(f"br i1 {goes}, label %{name}body, label %{name}end\n{name}body:")
        yield i
        self.say(f"store i64 {self.int('add', i, stride)}, ptr {counter}\nbr label %{name}\n{name}end:")

    @contextmanager
    def when(self, test: str) -> Iterator[None]:
        name = self.label()
        self.say(f"br i1 {test}, label %{name}, label %{name}end\n{name}:")
        yield
        self.say(f"br label %{name}end\n{name}end:")


class Vectors:
    """Arithmetic on `width` paths at once, written into a function."""

    def __init__(self, f: Function, dtype: type[np.floating], width: int) -> None:
        self.f, self.dtype, self.width, self.info = f, dtype, width, np.finfo(dtype)
        self.size, self.scalar = self.info.bits // 8, "float" if dtype is np.float32 else "double"
        self.kind, self.mask, self.index = (f"<{width} x {v}>" for v in (self.scalar, "i1", "i32"))
        self.bits, self.suffix = f"<{width} x i{self.info.bits}>", f"v{width}f{self.info.bits}"
        self.flagged: list[str] = []  # masks of the paths that torch must play again

    def number(self, value: float) -> str:
        bits = struct.unpack("Q", struct.pack("d", float(self.dtype(value))))[0]
        return f"splat ({self.scalar} 0x{bits:016X})"

    def spread(self, value: str, kind: str) -> str:
        """One scalar in all lanes."""
        vector = f"<{self.width} x {kind}>"
        first = self.f.let(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self.f.let(f"shufflevector {vector} {first}, {vector} poison, {self.index} zeroinitializer")

    def load(self, registers: str, offset: Any) -> str:
        return self.f.let(f"load {self.kind}, ptr {self.f.at(registers, offset)}, align {self.alignment}")

    def store(self, value: str, registers: str, offset: Any) -> None:
        self.f.say(f"store {self.kind} {value}, ptr {self.f.at(registers, offset)}, align {self.alignment}")

    @property
    def alignment(self) -> int:
        return min(64, self.width * self.size)

    def test(self, relation: str, a: str, b: str | float) -> str:
        return self.f.let(f"fcmp {relation} {self.kind} {a}, {b if isinstance(b, str) else self.number(b)}")

    def select(self, mask: str, *choices: str | float) -> str:
        a, b = (v if isinstance(v, str) else self.number(v) for v in choices)
        return self.f.let(f"select {self.mask} {mask}, {self.kind} {a}, {self.kind} {b}")

    def any(self, mask: str) -> str:
        return self.f.let(f"icmp ne i{self.width} {self.f.let(f'bitcast {self.mask} {mask} to i{self.width}')}, 0")

    def apply(self, op: str, *operands: str | float) -> str:
        """An operation of the graph's `ARITHMETIC`, or a copy."""
        f = self.f
        kind = self.kind
        values = [v if isinstance(v, str) else self.number(v) for v in operands]
        a, b = values[0], values[-1]
        if op in _PLAIN:
            return f.let(f"{_PLAIN[op]} {kind} {a}, {b}")
        if op in _INTRINSICS:
            return f.call(kind, f"llvm.{_INTRINSICS[op]}.{self.suffix}", *((kind, v) for v in values))
        if op in ("lt", "le", "eq"):
            return self.select(self.test(f"o{op}", a, b), 1, 0)
        if op in ("max", "min"):  # the inner choice gives b if either is NaN
            return self.select(
                self.test("uno", a, a), a, self.select(self.test("ogt" if op == "max" else "olt", a, b), a, b)
            )
        if op == "where":
            return self.select(self.test("une", a, 0), values[1], b)
        if op == "neg":
            return f.let(f"fneg {kind} {a}")
        if op == "single" and self.scalar == "double":
            narrow = f"<{self.width} x float>"
            return f.let(f"fpext {narrow} {f.let(f'fptrunc {kind} {a} to {narrow}')} to {kind}")
        if op == "exact":
            self.flagged.append(self.test("oge", self.apply("abs", a), 2.0 ** (self.info.nmant + 1)))
        return self._exp(a) if op == "exp" else self._log(a) if op == "log" else a

    def checked_index(self, index: str, size: str) -> str:
        """As i32. One that is not below `size`, an i64, is 0 and flags its path."""
        f = self.f
        end = self.spread(f.let(f"sitofp i64 {size} to {self.scalar}"), self.scalar)
        wrong = f.let(f"or {self.mask} {self.test('ult', index, 0)}, {self.test('oge', index, end)}")
        self.flagged.append(wrong)
        return f.let(f"fptosi {self.kind} {self.select(wrong, 0, index)} to {self.index}")

    def indices(self, value: str) -> str:
        """An i64 in all lanes, as i32."""
        return self.spread(self.f.let(f"trunc i64 {value} to i32"), "i32")

    def lanes(self) -> str:
        return f"<{', '.join(f'i32 {i}' for i in range(self.width))}>"

    def gather(self, base: str, indices: str, kind: str | None = None) -> str:
        """Of numbers, or of another `kind`, at i32 indices."""
        f, pointers, vector = self.f, f"<{self.width} x ptr>", f"<{self.width} x {kind or self.scalar}>"
        places = f.let(f"getelementptr {kind or self.scalar}, ptr {base}, {self.index} {indices}")
        name = f"llvm.masked.gather.{f'v{self.width}{kind}' if kind else self.suffix}.v{self.width}p0"
        return f.call(
            vector, name, (pointers, places), ("i32", "4"), (self.mask, "splat (i1 true)"), (vector, "poison")
        )

    def _shuffled(self, a: str, b: str, width: Any, order: Any) -> str:
        kind, places = f"<{width} x {self.scalar}>", [f"i32 {i}" for i in order]
        return self.f.let(f"shufflevector {kind} {a}, {kind} {b}, <{len(places)} x i32> <{', '.join(places)}>")

    def total(self, value: str) -> str:
        """Over the lanes, by halves."""
        for half in (self.width >> i for i in range(1, self.width.bit_length())):
            low, high = (self._shuffled(value, "poison", 2 * half, range(i, i + half)) for i in (0, half))
            value = self.f.let(f"fadd <{half} x {self.scalar}> {low}, {high}")
        return self.f.let(f"extractelement <1 x {self.scalar}> {value}, i32 0")

    def transposed(self, rows: list[str]) -> list[str]:
        """Of a square. Each round exchanges the corners of its blocks of one size."""
        n = self.width
        for size in (1 << i for i in range(n.bit_length() - 1)):
            upper = [n + j - size if j & size else j for j in range(n)]
            lower = [n + j if j & size else j + size for j in range(n)]
            rows = [self._shuffled(rows[i & ~size], rows[i | size], n, lower if i & size else upper) for i in range(n)]
        return rows

    def keep_flags(self, registers: str) -> None:
        """Add those found so far to the first register."""
        if self.flagged:
            mask = self.flagged.pop()
            while self.flagged:
                mask = self.f.let(f"or {self.mask} {mask}, {self.flagged.pop()}")
            self.store(self.select(mask, 1, self.load(registers, 0)), registers, 0)

    def _polynomial(self, x: str, coefficients: list[float]) -> str:
        total = self.number(coefficients[-1])
        for c in reversed(coefficients[:-1]):
            total = self.apply("fma", total, x, c)
        return total

    def _whole(self, op: str, a: str, b: int | str) -> str:
        return self.f.let(f"{op} {self.bits} {a}, {b if isinstance(b, str) else f'splat (i{self.info.bits} {b})'}")

    def _log_two(self) -> tuple[float, float]:
        """In two parts."""
        first = float(self.dtype(math.log(2)))
        return first, float(Decimal(2).ln() - Decimal(first))

    def _exp(self, x: str) -> str:
        """2ⁿ·exp(r) for a small r. The power comes in two halves, so that it overflows and underflows as it should."""
        f, info, reach = self.f, self.info, 1.2 * math.log(float(self.info.max))
        r = self.select(self.test("ogt", x, -reach), x, -reach)
        r = self.select(self.test("olt", r, reach), r, reach)
        n = self.apply("round", self.apply("mul", r, 1 / math.log(2)))
        for part in self._log_two():
            r = self.apply("fma", n, -part, r)
        found = self._polynomial(r, [1 / math.factorial(k) for k in range(8 if self.size == 4 else 14)])
        whole = f.let(f"fptosi {self.kind} {n} to {self.index}")
        whole = whole if self.size == 4 else f.let(f"sext {self.index} {whole} to {self.bits}")
        for power in (half := self._whole("ashr", whole, 1), self._whole("sub", whole, half)):
            bits = self._whole("shl", self._whole("add", power, info.maxexp - 1), info.nmant)
            found = self.apply("mul", found, f.let(f"bitcast {self.bits} {bits} to {self.kind}"))
        return self.select(self.test("uno", x, x), x, found)

    def _log(self, x: str) -> str:
        """n·log 2 + 2·atanh((m − 1)/(m + 1)), for x = 2ⁿ·m with m near 1."""
        f, info, tiny = self.f, self.info, self.test("olt", x, float(self.info.tiny))
        bits = f.let(f"bitcast {self.kind} {self.select(tiny, self.apply('mul', x, 2.0**64), x)} to {self.bits}")
        least = int(self.dtype(0.5**0.5).view(f"i{self.size}"))
        whole = self._whole("ashr", self._whole("sub", bits, least), info.nmant)
        m = f.let(
            f"bitcast {self.bits} {self._whole('sub', bits, self._whole('shl', whole, info.nmant))} to {self.kind}"
        )
        whole = whole if self.size == 4 else f.let(f"trunc {self.bits} {whole} to {self.index}")
        n = self.apply("sub", f.let(f"sitofp {self.index} {whole} to {self.kind}"), self.select(tiny, 64, 0))
        u = self.apply("div", self.apply("sub", m, 1), self.apply("add", m, 1))
        series = [2 / (2 * k + 1) for k in range(5 if self.size == 4 else 11)]
        found = self.apply("mul", u, self._polynomial(self.apply("mul", u, u), series))
        for part in reversed(self._log_two()):
            found = self.apply("fma", n, part, found)
        found = self.select(self.test("ogt", x, 0), found, self.select(self.test("oeq", x, 0), -math.inf, math.nan))
        return self.select(self.test("oeq", x, math.inf), x, found)
