"""Running a program on arrays. Each has the axes (steps, paths, numbers), and repeats if it has too few steps."""

import threading
import time
from contextlib import suppress
from functools import lru_cache

import torch
from torch import Tensor

from ..clock import keep_time
from . import kernels
from .graph import Untraceable
from .processors import Processor
from .program import LANES, Instruction, Program, encoded

LOCK = threading.RLock()  # tracing and compiling change settings of the whole process

_SLICE = 4e9  # multiplications in one call on a CPU: about a tenth of a second, so that Ctrl-C and deadlines act soon
_GPU_SLICES = 100  # a GPU does so many in that time
_COMPILING = 0.04, 1.2e-4  # seconds that LLVM takes for a step, and for each of its instructions, as measured
_SAVED = 0.5  # of the time that the interpreter spends on arithmetic, by compiling it


class Code:
    """It is interpreted until compiling would have paid by now, and compiled from then on."""

    def __init__(self, processor: Processor, instructions: tuple[Instruction, ...]) -> None:
        self.processor, self.instructions = processor, instructions
        # One attribute, since another thread may read it while this one compiles.
        self.form = processor.interpreted, self._placed(encoded(instructions, processor.shape.size))
        self.arithmetic = sum(one.op in kernels.COMPILED for one in instructions)
        self.saving, self.is_compiled = 0.0, False

    def _placed(self, words: list[int]) -> Tensor:
        return torch.tensor(words, dtype=torch.int32, device=self.processor.device)

    def compile(self) -> None:
        """If that fails, the interpreter goes on."""
        self.is_compiled, (step, words) = True, kernels.compiled_step(self.processor.shape, self.instructions)
        with LOCK, suppress(Untraceable):
            self.form = self.processor.build(step), self._placed(words)

    def count(self, seconds: float, work: int) -> None:
        """After a run of a program that has so much `work`."""
        self.saving += _SAVED * seconds * 4 * self.arithmetic / max(work, 1)
        if not self.is_compiled and self.saving > _COMPILING[0] + _COMPILING[1] * self.arithmetic:
            self.compile()


code_for = lru_cache(maxsize=64)(Code)


class Machine:
    """No path's result depends on the others, on the threads, or on how the work is sliced."""

    def __init__(self, processor: Processor, program: Program) -> None:
        self.processor = processor
        self.code = code_for(processor, program.instructions)
        self.work = program.work
        self.numbers = torch.from_numpy(program.numbers).to(processor.device)
        self.block = program.registers * LANES  # numbers in the registers of one block of paths

    def run(self, arrays: list[Tensor], steps: range, flags: Tensor, *, in_order: bool) -> None:
        """`flags` (B,) become true on the paths that torch must play. Unless `in_order`, the steps are independent."""
        most = _SLICE * (1 if flags.is_cpu else _GPU_SLICES) / max(self.work, 1)
        paths = min(len(flags), max(int(most) // LANES, 4) * LANES)
        count = max(1, int(most) // max(paths, LANES))
        for first in range(0, len(flags), paths):
            some = slice(first, first + paths)
            own = arrays if paths == len(flags) else [v if v.shape[1] == 1 else v[:, some] for v in arrays]
            for i in range(0, len(steps), count):
                keep_time()
                self._launch(own, steps[i : i + count], flags[some], in_order)

    def _launch(self, arrays: list[Tensor], steps: range, flags: Tensor, in_order: bool) -> None:
        processor, code, lanes = self.processor, self.code, self.processor.shape.lanes
        launch, instructions = code.form
        piece = len(steps) if in_order else 1
        items = -(-len(flags) // lanes) * (len(steps) // piece)
        threads = processor.threads(items, self.work * len(steps) * max(len(flags), lanes))
        registers = self.numbers.new_empty(-(-threads * lanes // LANES), self.block)
        job = dict.fromkeys(kernels.JOB, 0) | {
            "code": instructions.data_ptr(),
            "numbers": self.numbers.data_ptr(),
            "count": len(self.numbers),
            "registers": registers.data_ptr(),
            "bytes": self.block * registers.element_size(),
            "paths": len(flags),
            "first": steps.start,
            "steps": len(steps),
            "direction": steps.step,
            "piece": piece,
            "items": items,
            "flags": flags.data_ptr(),
            "threads": threads,
        }
        words = list(job.values())
        for one in arrays:
            (period, paths, _), (step, path, entry) = one.shape, one.stride()
            words += [one.data_ptr(), step, path * (paths > 1), entry, period]
        began = time.perf_counter()
        launch(torch.tensor(words, dtype=torch.int64, device="cpu"), threads)
        if not flags.is_cpu:
            flags.any().item()  # waits for the kernel, which must not outlive its arrays or a deadline
        code.count(time.perf_counter() - began, self.work)
