"""Control flow that depends on values, written once for torch, for the engine and for an exported graph."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from ..clock import keep_time
from ..exporting import is_exporting
from .trace import TRACER

RECORDING = ContextVar("recording", default=False)  # a CUDA graph


def is_traced() -> bool:
    """Whether the engine is tracing the code that asks."""
    return TRACER.get() is not None


def may_look(values: Tensor) -> bool:
    """Whether to branch on values. A graph cannot. Outside one, even a GPU loses less by waiting than by idle work."""
    return not (values.is_meta or is_exporting() or RECORDING.get() or is_traced())


@contextmanager
def untraced() -> Iterator[None]:
    """For a constant that is worked out on first use, which may be inside a trace."""
    token = TRACER.set(None)
    try:
        with _disable_current_modes():
            yield
    finally:
        TRACER.reset(token)


@torch.no_grad()
def repeat(body: Callable[..., Sequence[Tensor]], state: Sequence[Tensor], most: int, fixed: int) -> list[Tensor]:
    """Repeat `*state, going = body(*state)` on tensors (B, ...), at most so often. It has no derivative.

    A row stays as it is once its `going` (B,) has been false. A graph that cannot loop takes a `fixed` number of turns,
    so more turns must do a row no harm.
    """

    def turn(*state: Tensor) -> list[Tensor]:
        *old, count, active = state
        *new, going = body(*old)
        kept = [torch.where(active.view(-1, *[1] * (u.ndim - 1)), u, v) for u, v in zip(new, old)]
        return [*kept, count + 1, active & going & (count + 1 < most)]

    first = state[0]
    state = [*state, first.new_zeros(()), first.new_ones(first.shape[0], dtype=torch.bool)]
    if tracer := TRACER.get():
        return tracer.loop(turn, state)[:-2]
    while may_look(first) and state[-1].any():
        keep_time()
        state = turn(*state)
    state = state[:-2]
    for _ in range(0 if may_look(first) else fixed):
        state = body(*state)[:-1]
    return list(state)


def for_each(body: Callable[..., Sequence[Tensor]], state: Sequence[Tensor], count: int) -> Sequence[Tensor]:
    """`state = body(i, *state)` for i = 0, ..., count − 1, which keeps a trace short. It has no derivative.

    In a trace i is a tensor, so the body takes its rows with `row`, and must keep the shapes of the state.
    """
    if (tracer := TRACER.get()) is None or count < 2:
        for i in range(count):
            state = body(i, *state)
        return state
    first = state[0].new_zeros(1, dtype=torch.long)
    return tracer.loop(
        lambda *old: [*body(old[-2], *old[:-2]), old[-2] + 1, old[-2] < count - 1], [*state, first, first == 0]
    )[:-2]


def row(values: Tensor, i: int | Tensor) -> Tensor:
    """values[i], for the i of `for_each`."""
    return values[i] if isinstance(i, int) else values.gather(0, i.expand(1, *values.shape[1:]))[0]


def may_hurry() -> bool:
    """Whether a traced step may take a short cut that nearly always works, and `require` that it did."""
    return (tracer := TRACER.get()) is not None and tracer.hurries


def require(holds: Tensor) -> None:
    """A path on which any of this is false is played again, by a trace that does not hurry."""
    tracer = TRACER.get()
    assert tracer is not None and tracer.hurries
    tracer.require(holds)
    tracer.has_hurried = True
