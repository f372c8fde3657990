"""Hands each member to an executor, as soon as the neighbours that it learns from are done."""

from collections import Counter
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack

import loky

from .member import Files, failure, solve_member

_ATTEMPTS = 3  # for a member whose worker dies. The later ones run alone, since all that run beside it die too
_SUBMITTED = 256  # members at once, on an executor whose size is unknown
_IDLE_SECONDS = 20  # after which a local worker ends, as it must if this process is killed


def solved(
    waiting: dict[int, list[int]],
    task: Callable[[int], tuple[bytes, bytes, list[Files], int]],
    executor: Executor | None,
    cores: int,
) -> Generator[tuple[int, Files]]:
    """`waiting` has each member's teachers, and `task` gives the arguments of `solve_member` once those are stored."""
    waiting, running, deaths = dict(waiting), dict[Future, int](), Counter[int]()
    if executor is None and min(cores, len(waiting)) == 1:
        yield from ((i, solve_member(*task(i))) for i in waiting)
        return
    with ExitStack() as stack:
        pool, most = executor, _SUBMITTED if executor else cores
        stack.callback(lambda: [future.cancel() for future in running])
        while waiting:
            for i in _ready(waiting, running, deaths, most):
                if pool is None:
                    pool = loky.ProcessPoolExecutor(cores, timeout=_IDLE_SECONDS, env={"OMP_NUM_THREADS": "1"})
                    stack.callback(pool.shutdown, kill_workers=True)
                try:
                    running[pool.submit(solve_member, *task(i))] = i
                except loky.BrokenProcessPool:
                    if executor:
                        raise
                    pool = None
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                i = running.pop(future)
                try:
                    files = future.result()
                except Exception as error:
                    deaths[i] += 1
                    if deaths[i] < _ATTEMPTS:
                        continue
                    files = failure(error)
                yield i, files
                del waiting[i]


def _ready(waiting: dict[int, list[int]], running: dict[Future, int], deaths: Counter[int], most: int) -> list[int]:
    busy = set(running.values())
    if suspects := [i for i in deaths if i in waiting]:
        return [] if busy else suspects[:1]
    free = (i for i, earlier in waiting.items() if i not in busy and not any(j in waiting for j in earlier))
    return [i for _, i in zip(range(most - len(busy)), free)]
