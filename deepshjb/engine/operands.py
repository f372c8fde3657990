"""Which nodes a tensor holds while a step is traced.

Nodes belong to a tensor's storage, and not to the tensor. So views and in-place writes mean what they do in torch,
and need no rules.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .graph import Graph, Ids, Values


class NeedsFloat64(Exception):
    """The step must be traced again, into a graph of that type."""


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _like(flat: Ids, tensor: Tensor) -> Ids:
    """The view of an array that the tensor is of its storage."""
    strides = [flat.itemsize * stride for stride in tensor.stride()]
    return np.ndarray(tuple(tensor.shape), flat.dtype, flat, flat.itemsize * int(tensor.storage_offset()), strides)


def _whole(tensor: Tensor) -> Tensor:
    """All of its storage."""
    return tensor.detach().as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)


class Operands:
    """A tensor is one of the step's inputs, or was computed from them, or else is a constant."""

    def __init__(self, graph: Graph, inputs: list[Tensor], shared: list[bool]) -> None:
        self.graph, self.shared = graph, list(shared)  # for each array: whether all paths have the same
        self.arrays = {_storage(tensor): i for i, tensor in enumerate(inputs) if tensor.numel()}
        self.constants: list[Tensor] = []  # further arrays, for constants that are too large to be nodes
        self.nodes: dict[int, Ids] = {}
        self._copied: dict[tuple[int, int], int] = {}
        self._alive = list(inputs)  # or another tensor might get the same address
        self._offsets = np.arange(0)

    def is_traced(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and ((key := _storage(tensor)) in self.nodes or key in self.arrays)

    def offsets(self, tensor: Tensor) -> Ids:
        """Of its numbers, in its storage."""
        if len(self._offsets) < (size := tensor.untyped_storage().nbytes() // tensor.element_size()):
            self._offsets = np.arange(size)
        return _like(self._offsets, tensor)

    def ids(self, tensor: Tensor) -> Ids:
        graph, shape = self.graph, tuple(tensor.shape)
        graph.require_room(tensor.numel())
        if not self.is_traced(tensor):
            return graph.constant(self._exactly(tensor).cpu().double().numpy()).ids
        if (key := _storage(tensor)) in self.nodes:
            return _like(self.nodes[key], tensor)
        array, offsets = self.arrays[key], self.offsets(tensor).ravel().tolist()
        return graph.values([graph.add("input", (), (array, offset)) for offset in offsets], shape).ids

    def array(self, tensor: Tensor) -> int | None:
        """The array that holds its storage, unless that has been computed."""
        if (key := _storage(tensor)) in self.nodes:
            return None
        if key in self.arrays:
            return self.arrays[key]
        if (key, tensor._version) not in self._copied:
            self._copied[key, tensor._version] = len(self.shared)
            self.shared.append(True)
            self.constants.append(self._exactly(_whole(tensor)).clone())
            self._alive.append(tensor)
        return self._copied[key, tensor._version]

    def computed(self, tensor: Tensor) -> Ids:
        """The nodes of all its storage. From now on these stand for it, so they can be overwritten."""
        if (key := _storage(tensor)) not in self.nodes:
            self.nodes[key] = self.ids(_whole(tensor))
            self._alive.append(tensor)
        return self.nodes[key]

    def write(self, tensor: Tensor, ids: Ids) -> None:
        """Into a new tensor, or one that is `computed`."""
        if (key := _storage(tensor)) not in self.nodes:
            self.nodes[key] = np.zeros(tensor.untyped_storage().nbytes() // tensor.element_size(), np.int64)
            self._alive.append(tensor)
        _like(self.nodes[key], tensor)[...] = ids.reshape(tensor.shape) if ids.size == tensor.numel() else ids

    def _exactly(self, tensor: Tensor) -> Tensor:
        """Raises if the graph's type cannot hold these integers."""
        is_long = tensor.dtype in (torch.int32, torch.int64) and tensor.numel()
        if is_long and self.graph.dtype is np.float32 and tensor.abs().max() >= self.graph.largest_integer:
            raise NeedsFloat64
        return tensor.detach()


class Operand(Values):
    """A tensor, as a rule gets it. A rule that can read it from memory never makes its nodes."""

    def __init__(self, operands: Operands, tensor: Tensor) -> None:
        self.graph, self.operands, self.tensor = operands.graph, operands, tensor

    @cached_property
    def ids(self) -> Ids:
        return self.operands.ids(self.tensor)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def is_constant(self) -> bool:
        return not self.operands.is_traced(self.tensor)

    def view(self, tensor: Tensor) -> "Operand":
        return Operand(self.operands, tensor)
