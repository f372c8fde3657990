"""From LLVM's text to something that runs: on the CPU's threads, or on a GPU through NVIDIA's driver."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import torch
from torch import Tensor

from . import kernels
from .graph import Untraceable
from .ir import Function
from .kernels import CodeShape
from .program import LANES

Launch = Callable[[Tensor, int], None]  # runs a job, which is on the CPU, with so many threads

_WORTH_THREADS = 1e6  # multiplications: a smaller job is done before a second thread has woken
_GPU_BLOCK, _GPU_THREADS = 128, 1024  # threads: in a block, and for each multiprocessor


class Processor(ABC):
    def __init__(self, shape: CodeShape, device: torch.device) -> None:
        self.shape, self.device = shape, device

    @cached_property
    def interpreted(self) -> Launch:
        return self.build(None)

    @abstractmethod
    def build(self, step: Function | None) -> Launch:
        """The rollout with this compiled step, or with the interpreter."""

    @abstractmethod
    def threads(self, items: int, work: float) -> int:
        """For a job of so many items, and so many multiplications in all."""

    def whole_module(self, step: Function | None, *, on_gpu: bool) -> str:
        run = kernels.rollout(self.shape, "step" if step else self.shape.interpreter, on_gpu=on_gpu)
        return kernels.module(kernels.interpreter(self.shape), *filter(None, [step]), run)


def _optimised(text: str, machine: Any) -> Any:
    """Few passes, since the text is vectorised already and LLVM's time counts."""
    module = llvm.parse_assembly(text)
    passes = llvm.create_new_module_pass_manager()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes.add_sroa_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
    return module


@cache
def _host() -> tuple[str, str, int]:
    """The processor's name, its features, and the bytes of its vectors."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    size = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
    return llvm.get_host_cpu_name(), features.flatten() + ",+fast-gather" * bool(features.get("avx2")), size


@cache
def _in_parallel() -> Callable[[Any, int, int], None]:
    """Torch's own threads spin for a while after each operation, so any others would have to fight them for a core."""
    start = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if start is not None:
        start.argtypes, start.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
        return lambda run, job, threads: start(run, job, threads, 0)

    def own_threads(run: Any, job: int, threads: int) -> None:  # where torch has another OpenMP
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, [job] * threads))

    return own_threads


class Cpu(Processor):
    """With one lane it runs the GPU's form of the code, which is how that is tested without a GPU."""

    def __init__(self, dtype: type[np.floating], lanes: int = LANES) -> None:
        super().__init__(
            CodeShape(dtype, lanes, min(lanes, _host()[2] // np.dtype(dtype).itemsize)), torch.device("cpu")
        )

    def build(self, step: Function | None) -> Launch:
        name = self.shape.interpreter
        if step:  # a `Code` has built the interpreter by now
            text = kernels.module(step, kernels.rollout(self.shape, "step", on_gpu=False), calls=name)
        else:
            text = self.whole_module(None, on_gpu=False)
        machine = llvm.Target.from_default_triple().create_target_machine(*_host()[:2], opt=1, jit=True)
        code = llvm.create_mcjit_compiler(_optimised(text, machine), machine)
        code.finalize_object()
        if step is None:
            llvm.add_symbol(name, code.get_function_address(name))
        entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code.get_function_address("run"))

        def launch(job: Tensor, threads: int, code: Any = code) -> None:  # the code lives as long as this does
            entry(job.data_ptr()) if threads == 1 else _in_parallel()(entry, job.data_ptr(), threads)

        return launch

    def threads(self, items: int, work: float) -> int:
        return torch.get_num_threads() if items > 1 and work > _WORTH_THREADS else 1


def ptx(text: str) -> str:
    """For Volta and later. The driver compiles it for the GPU at hand."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine("sm_70", "+ptx70", opt=2)
    return machine.emit_assembly(_optimised(text, machine))


class Gpu(Processor):
    """Each thread takes one path. It runs on torch's current stream, in the context that torch has made."""

    def __init__(self, dtype: type[np.floating], device: torch.device) -> None:
        super().__init__(CodeShape(dtype, 1, 1), device)

    def _call(self, name: str, *arguments: Any) -> None:
        try:
            with torch.cuda.device(self.device):
                status = getattr(_driver(), name)(*arguments)
        except OSError as error:
            raise Untraceable(f"NVIDIA's driver cannot be loaded: {error}") from error
        if status:
            raise Untraceable(f"the GPU's kernel failed in {name}, with CUDA's error {status}")

    def build(self, step: Function | None) -> Launch:
        module, run = ctypes.c_void_p(), ctypes.c_void_p()
        torch.cuda.synchronize(self.device)  # which makes torch's context this thread's
        self._call("cuModuleLoadData", ctypes.byref(module), ptx(self.whole_module(step, on_gpu=True)).encode())
        self._call("cuModuleGetFunction", ctypes.byref(run), module, b"run")

        def launch(job: Tensor, threads: int) -> None:
            job = job.to(self.device)
            stream = ctypes.c_void_p(torch.cuda.current_stream(self.device).cuda_stream)
            address = ctypes.c_void_p(job.data_ptr())
            arguments = (ctypes.c_void_p * 1)(ctypes.addressof(address))
            self._call("cuLaunchKernel", run, threads // _GPU_BLOCK, 1, 1, _GPU_BLOCK, 1, 1, 0, stream, arguments, None)

        return launch

    def threads(self, items: int, work: float) -> int:
        most = _GPU_THREADS * torch.cuda.get_device_properties(self.device).multi_processor_count
        return -(-min(items, most) // _GPU_BLOCK) * _GPU_BLOCK


@cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


@cache
def processor_for(dtype: Any, device: torch.device) -> Processor:
    return Cpu(dtype) if device.type == "cpu" else Gpu(dtype, device)
