"""The search at many points at once, on the engine."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...clock import keep_time
from ...engine import Loop, fixed
from .grid import Grid
from .search import Search, best_of
from .stage import Choice

_BLOCK = 2**15  # points of a search in torch that stay in a CPU's cache


class Searcher:
    """All grids are padded to the size of the largest, so one trace serves every step."""

    def __init__(self, search: Search, grids: Sequence[Grid]) -> None:
        self.search, self.size = search, max(grid.size for grid in grids)
        self.lengths = [max(lengths) for lengths in zip(*(map(len, grid.axes) for grid in grids))]

    def __call__(self, choice: Choice, listed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best control (R, n, l) and its worth (R, n), among those `listed` (1, n, c, l) if they are given."""
        (model, stage, t, x, s, table, *_), grid = choice, choice.stage.grid
        far = torch.finfo(x.dtype).max
        axes = [pad(axis, (0, length - len(axis)), value=far) for axis, length in zip(grid.axes, self.lengths)]
        table, bends = (pad(v, (0, self.size - v.shape[1])) for v in (table, stage.bends))

        def best(x: Tensor, s: Tensor, table: Tensor, *given: Tensor) -> list[Tensor]:
            *own, t, usual, bends, counts = given[: len(given) - len(axes)]
            now = stage._replace(grid=Grid(given[-len(axes) :], counts.unbind()), usual_factors=usual, bends=bends)
            found = self._in_torch(Choice(model, now, t, x[:, None], s, table), own[0][:, None] if own else None)
            return [v[:, 0] for v in found]

        # The longer of the two axes gets the lanes.
        points = [x, s[:, None], table[:, None], *([] if listed is None else [listed])]
        turned = len(s) > x.shape[1]
        points = [v.transpose(0, 1) for v in points] if turned else points
        shared = fixed(t, stage.usual_factors, bends, torch.tensor(grid.counts, device=x.device), *axes)
        loop = Loop(best, [*points, *shared], x.shape[1] if turned else len(s))
        if (found := model.engine.natively(loop, ("search", *model.key, self.search))) is None:
            return self._in_blocks(choice, listed)
        a, worth = (v.transpose(0, 1) if turned else v for v in found)
        return a, worth

    def _in_torch(self, choice: Choice, listed: Tensor | None) -> tuple[Tensor, Tensor]:
        if listed is None:
            return self.search(choice)
        a, worth = best_of(choice, listed)
        return a[:, :, 0], worth[:, :, 0]

    def _in_blocks(self, choice: Choice, listed: Tensor | None) -> tuple[Tensor, Tensor]:
        size, found = max(1, (_BLOCK if choice.x.is_cpu else 2**22) // len(choice.s)), []
        for some in (slice(first, first + size) for first in range(0, choice.x.shape[1], size)):
            keep_time()
            found.append(
                self._in_torch(choice._replace(x=choice.x[:, some]), None if listed is None else listed[:, some])
            )
        a, worth = (torch.cat([v.expand(len(choice.s), *v.shape[1:]) for v in column], 1) for column in zip(*found))
        return a, worth
