"""The only loop over time: natively where it can be, and else in torch."""

import gc
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..clock import OutOfTime, keep_time
from .flow import may_look
from .graph import Untraceable
from .kernel import Input, Kernel, Loop, Shared
from .machine import LOCK

_KEPT = 32  # traces
_WORTH_TRACING = 25  # a trace takes about as long as so many steps in torch,
_MANY_PATHS = 2000  # and so many paths double the time of a step there
_LARGEST = 2**31  # numbers in an array, since a gather's indices have 32 bits

Key = tuple | None


class _NeedsTorch(Exception):
    pass


class Engine:
    """It keeps the traces of one problem's steps.

    A `key` holds all that a step depends on apart from its inputs, as plain values or as objects that never change.
    Without one, the step is traced anew, unless the loop is so short that torch is done sooner.
    """

    def __init__(self, reason: str | None = None) -> None:
        self.is_on = reason is None
        self.reason = reason  # in words, why all or some of the work ran in torch
        self._kernels = OrderedDict[tuple, tuple[Key, Kernel | None]]()

    def __reduce__(self) -> tuple:
        """A copy traces its steps again."""
        return type(self), (), {"is_on": self.is_on, "reason": self.reason}

    def turn_off(self, reason: str) -> None:
        self.is_on, self.reason = False, reason

    def scan(self, loop: Loop, key: Key = None) -> list[Tensor]:
        """The results of a loop, with their derivatives in its start and its inputs."""
        kernel = self._kernel(loop, key)
        if kernel is None or (torch.is_grad_enabled() and kernel.holds_weights):
            return in_torch(loop)
        if not (torch.is_grad_enabled() and any(v.requires_grad for v in loop.tensors)):
            return self.completed(kernel, loop, key)
        return list(_Differentiable.apply(self, loop, key, kernel, *loop.tensors))

    def natively(self, loop: Loop, key: Key = None) -> list[Tensor] | None:
        """The same without derivatives, or None: for a caller who has a better way in torch than step by step."""
        if (kernel := self._kernel(loop, key)) is None:
            return None
        with suppress(_NeedsTorch):
            return self.completed(kernel, loop, key, may_use_torch=False)
        return None

    @torch.no_grad()
    def completed(self, kernel: Kernel, loop: Loop, key: Key, *, may_use_torch: bool = True) -> list[Tensor]:
        """The paths that the kernel flags are played again: by one that does not hurry, or else in torch."""
        results, flags = kernel(loop)
        if not flags.any():
            return results
        if not loop.summed:
            inputs = [v if isinstance(v, Shared) or v.shape[1] == 1 else v[:, flags] for v in loop.inputs]
            loop = loop._replace(inputs=inputs, start=None if loop.start is None else loop.start[flags])
        if careful := kernel.has_hurried and self._kernel(loop, key, hurries=False):
            again = self.completed(careful, loop, key, may_use_torch=may_use_torch)
        elif may_use_torch:
            again = in_torch(loop)
        else:
            raise _NeedsTorch
        for result, better in () if loop.summed else zip(results, again):
            result[:, flags] = better
        return again if loop.summed else results

    def _kernel(self, loop: Loop, key: Key, *, hurries: bool = True) -> Kernel | None:
        tensors = loop.tensors
        if not (self.is_on and loop.steps and loop.paths and may_look(tensors[0])):
            return None
        if any(v.untyped_storage().nbytes() >= _LARGEST * v.element_size() for v in tensors):
            return None
        if key is None:
            return (
                self._traced(loop, hurries) if loop.steps * (1 + loop.paths / _MANY_PATHS) >= _WORTH_TRACING else None
            )
        # The entry holds the key's objects, so no other can get their ids.
        name = *(v if isinstance(v, str | int | float) else id(v) for v in key), hurries, loop.signature()
        self._kernels[name] = entry = self._kernels.pop(name, None) or (key, self._traced(loop, hurries))
        if len(self._kernels) > _KEPT:
            self._kernels.popitem(last=False)
        return entry[1]

    def _traced(self, loop: Loop, hurries: bool) -> Kernel | None:
        try:
            with LOCK, _no_collection():
                return Kernel(loop, hurries=hurries)
        except OutOfTime:
            raise
        except Exception as error:  # if the step itself is at fault, torch raises that again
            reason = str(error) if isinstance(error, Untraceable) else f"tracing failed with {error!r:.200}"
            self.reason = self.reason or reason
            return None


@contextmanager
def _no_collection() -> Iterator[None]:
    """The many small nodes would make Python search all of torch for garbage, again and again."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def in_torch(loop: Loop) -> list[Tensor]:
    paths, state, found = loop.paths, loop.start, list[Sequence[Tensor]]()
    arrays = (v.rows if isinstance(v, Shared) else v.expand(-1, paths, *v.shape[2:]) for v in loop.inputs)
    rows = [v.unbind() for v in arrays]  # an index would cost a whole array in each step's derivative
    for k in loop.order:
        keep_time()
        now = [one[k % len(one)] for one in rows]
        found.append(loop.step(*now) if state is None else loop.step(state, *now))
        state = None if state is None else found[-1][0]
    columns = [list(column)[:: loop.order.step] for column in zip(*found)]
    if loop.start is not None:
        columns[0].insert(loop.steps * loop.backwards, loop.start)
    results = [torch.stack(column) for column in columns]
    for i, period in enumerate(loop.summed, len(results) - len(loop.summed)):
        index = torch.arange(loop.steps, device=results[i].device) % period
        results[i] = results[i].new_zeros(period, *results[i].shape[1:]).index_add_(0, index, results[i])
    return results


class _Differentiable(torch.autograd.Function):
    """Its derivative is one more loop, backwards in time. Each step is done again there, so only states are kept."""

    @staticmethod
    def forward(ctx: Any, engine: Engine, loop: Loop, key: Key, kernel: Kernel, *tensors: Tensor) -> Any:
        results = engine.completed(kernel, loop, key)
        ctx.engine, ctx.loop, ctx.key = engine, loop, key
        ctx.save_for_backward(*results[: loop.start is not None])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *slopes: Tensor | None) -> Any:
        loop, wanted = ctx.loop, ctx.needs_input_grad[4:]
        key = ctx.key and (*ctx.key, "adjoint", *wanted, *(v is None for v in slopes))
        adjoint, order = _adjoint(loop, ctx.saved_tensors, slopes, wanted)
        found = dict(zip(order, ctx.engine.scan(adjoint, key)))
        if loop.start is not None:
            found[0] = found[0][:1]
        for i, one in enumerate(loop.tensors):
            if i in found and found[i].shape != one.shape:  # it served several steps, or all paths
                index, rows = torch.arange(loop.steps, device=one.device) % len(one), found[i]
                found[i] = torch.zeros_like(one).index_add_(0, index, rows.sum_to_size(loop.steps, *one.shape[1:]))
        return None, None, None, None, *(found.get(i) for i in range(len(wanted)))


def _adjoint(
    loop: Loop, states: Sequence[Tensor], slopes: Sequence[Tensor | None], wanted: Sequence[bool]
) -> tuple[Loop, list[int]]:
    """The loop whose results are the derivatives in some of `loop.tensors`, and which these are."""
    carries, shared, count = len(states), loop.shared, len(loop.shared)
    order = sorted((i for i in range(count) if wanted[i] or i < carries), key=shared.__getitem__)
    used = [i for i, slope in enumerate(slopes) if slope is not None]

    @torch.enable_grad()
    def step(*given: Tensor) -> list[Tensor]:
        costate = given[:carries]
        arguments = list(given[carries : carries + count])
        weights = given[carries + count :]
        for i in order:
            arguments[i] = arguments[i].detach().requires_grad_()
        outputs = loop.step(*arguments)
        # The first slope is that of this step's own state, which is no output of it.
        pairs = [
            *zip(outputs, costate),
            *((arguments[0] if i < carries else outputs[i], v) for i, v in zip(used, weights)),
        ]
        return gradients(sum((u * v).sum() for u, v in pairs), [arguments[i] for i in order])  # type: ignore[arg-type]

    inputs: list[Input] = [*(v[:-1] for v in states), *loop.inputs, *(v[: loop.steps] for v in slopes if v is not None)]
    last = None if not carries else torch.zeros_like(states[0][-1]) if slopes[0] is None else slopes[0][-1]
    summed = tuple(len(loop.tensors[i]) for i in order if shared[i])
    return Loop(step, inputs, loop.steps, last, True, summed), order


def gradients(total: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Derivatives of a scalar; zero for an input that it does not depend on."""
    live = [v for v in inputs if v.requires_grad] if total.requires_grad else []
    found = dict(zip(map(id, live), torch.autograd.grad(total, live, materialize_grads=True))) if live else {}
    return [found[id(v)] if id(v) in found else torch.zeros_like(v) for v in inputs]
