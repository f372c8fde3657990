"""A function of many small kernels as one CUDA graph, since launching them takes longer than running them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..engine.flow import RECORDING

Result = TypeVar("Result")


class Replay(Generic[Result]):
    """Calls must have tensors of the same shapes and nothing else that changes. Each overwrites the last result.

    The first call fills the function's caches, the second shows whether it waits for the host, and the third is
    recorded. A function that waits, as a user's may, or whose recording fails, is simply called.
    """

    def __init__(self, function: Callable[..., Result], device: torch.device) -> None:
        self.function = function
        self.stream = torch.cuda.Stream(device)
        self.calls = 0
        self.waits = False
        self.graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, *arguments: Any) -> Result:
        self.calls += 1
        with torch.cuda.device(self.stream.device):
            self.stream.wait_stream(usual := torch.cuda.current_stream())
            token = RECORDING.set(not self.waits)
            try:
                with torch.cuda.stream(self.stream):
                    return self._call(arguments)
            finally:
                RECORDING.reset(token)
                usual.wait_stream(self.stream)

    def _call(self, arguments: tuple[Any, ...]) -> Result:
        if self.calls == 2:
            try:
                with _never_waiting():
                    return self.function(*arguments)
            except RuntimeError:  # any other cause raises again below
                self.waits = True
        if self.calls == 1 or self.waits:
            return self.function(*arguments)
        if self.graph is None:
            self.inputs = tree_map_only(Tensor, Tensor.clone, arguments)
            graph = torch.cuda.CUDAGraph()
            try:
                with torch.cuda.graph(graph, stream=self.stream, capture_error_mode="thread_local"):
                    self.result = self.function(*self.inputs)
            except RuntimeError:
                self.waits = True
                return self.function(*arguments)
            self.graph = graph
        for own, given in zip(tree_leaves(self.inputs), tree_leaves(arguments)):
            if isinstance(own, Tensor):
                own.copy_(given)
        self.graph.replay()
        return self.result


@contextmanager
def _never_waiting() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch calls this mode a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)
