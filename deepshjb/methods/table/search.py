"""The argmax of f dt + C over the admissible controls, by line searches that need no derivative."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...controls import Box
from ...engine import for_each, row
from .grid import rows_of
from .stage import Choice

_ZOOM = 4  # points of a later round, which is three times finer than the last
_PARALLEL = 1e-4  # a limit whose slope along a line is below this share of its terms does not bound it
_MOST_DIRECTIONS, _LARGEST_SUPPORT = 16, 4  # lines of a search, and the controls that one line moves
_ROUNDING = 16  # ulps of the window
_SCATTER = 8  # starts for each control, where there may be several hills


class Search(NamedTuple):
    """With several controls, the `directions` are the edges along which limits or post-decision states stay put."""

    low: Tensor  # (l,): the window in which the first round looks
    high: Tensor
    directions: Tensor  # (n, l), each as long as the window
    cells: int  # of the first round
    zooms: int  # rounds after it
    concave: bool  # so one start is enough
    projects: bool  # candidates are projected, since the set is no box, or the limits' slopes vary
    points: Tensor | None = None  # (n, l): all controls, if they are few
    levels: Tensor | None = None  # (n, 1 + l): a value at which the problem jumps, then 1 for the control that takes it

    @property
    def evaluations(self) -> int:
        """At one point."""
        if self.points is not None:
            return len(self.points)
        coarse = 2 * (self.cells + 3) if len(self.low) > 1 else self.cells
        return len(self.directions) * (
            coarse + _ZOOM * self.zooms + 5 + (0 if self.levels is None else len(self.levels))
        )

    def __call__(self, choice: Choice) -> tuple[Tensor, Tensor]:
        """The best control (R, n, l), and its worth (R, n)."""
        several = len(self.low) > 1
        if self.points is not None:
            return _among_points(choice, self.points)
        # The control nearest to 0 is kept apart: a fixed cost makes it a peak that would trap a search.
        idle = self._idle(choice)
        at_rest = choice.worth(idle)
        a, worth = idle, at_rest if several else torch.full_like(at_rest, -torch.inf)
        if several and not self.concave:
            starts = torch.lerp(self.low, self.high, _scatter(len(self.low), a))
            a, worth = best_of(choice, choice.admit(starts[None, None]))
        slack, rates = self._limits(choice, a)
        # Masks as terms of a sum, so that a line's ends take four operations.
        inverse = torch.where(rates != 0, -1 / rates, 0)
        floors, ceilings = (torch.where(side * rates > 0, 0, -side * torch.inf).to(a) for side in (1, -1))
        a = a.movedim(-1, 0)  # arithmetic is several times faster with the short axis outermost
        count = len(self.directions)
        fineness = 1 / (self.cells * 3 ** torch.arange(1, self.zooms + 1, dtype=a.dtype, device=a.device))

        def moved(rounds: Callable[[Line, Any], Line], i: Any, a: Tensor, worth: Tensor, slack: Tensor) -> list[Tensor]:
            """After some rounds along one direction. A sweep takes each direction in turn."""
            sweep, i = i // count, i % count
            reach = slack.clamp(min=0) * row(inverse, i)
            least = (reach + row(floors, i)).amax(0)
            most = (reach + row(ceilings, i)).amin(0)
            u = row(self.directions, i).view(-1, 1, 1, 1)
            line = rounds(Line(self, choice, a, u, least, most, torch.zeros_like(worth), worth), sweep)
            slack = slack if self.projects else torch.addcmul(slack, line.tau, row(rates, i))
            return [line.controls(line.tau).movedim(-1, 0), line.worth, slack]

        def zoomed(line: Line, sweep: Any) -> Line:
            return line.zoomed(row(fineness, sweep))

        def all_rounds(line: Line, _: Any) -> Line:
            line = line.coarse()
            tau, worth = for_each(
                lambda i, *v: zoomed(line._replace(tau=v[0], worth=v[1]), i)[-2:], line[-2:], self.zooms
            )
            return line._replace(tau=tau, worth=worth).finished()

        sweeps = [(lambda line, _: line.coarse(), 2), (zoomed, self.zooms), (lambda line, _: line.finished(), 1)]
        state: Sequence[Tensor] = a, worth, slack
        for rounds, times in sweeps if several else [(all_rounds, 1)]:
            state = for_each(partial(moved, rounds), state, times * count)
        a, worth, _ = state
        a = torch.where((at_rest >= worth)[..., None], idle, a.movedim(0, -1))
        return a[:, :, 0], torch.maximum(at_rest, worth)[..., 0]

    def _idle(self, choice: Choice) -> Tensor:
        """(R or 1, n, 1, l). A state that rounding has left beyond a limit may rest, and so pays no fixed cost."""
        idle = choice.admit(torch.zeros_like(self.low).view(1, 1, 1, -1))
        if self.concave or not choice.model.limits:
            return idle
        rounding = _ROUNDING * torch.finfo(idle.dtype).eps * (self.high - self.low)
        return choice.model.controls.project(idle * (idle.abs() > rounding))

    def _limits(self, choice: Choice, a: Tensor) -> tuple[Tensor, Tensor]:
        """The slack (rows, R or 1, n, 1) of the bounds and limits at a, and its rate along each direction."""
        box, limits, u = choice.model.controls, choice.model.limits, self.directions
        if self.projects or not isinstance(box, Box):
            sides = torch.cat([one := torch.ones_like(u[:, :1]), -one], 1)
            return torch.ones_like(a[..., 0]).expand(2, -1, -1, -1), sides[..., None, None, None]
        slack = torch.cat([a - box.low, box.high - a], -1)
        rates = torch.cat([u, -u], 1).T.view(1, 1, 1, -1, len(u))
        if limits:
            t, x, _, s = choice.arguments(u[:1, None, None], reads_s=choice.limits_read_s)
            slopes, offsets = limits.affine(t, x, s)
            own = slopes @ u.T
            own = own * (own.abs() > _PARALLEL * (slopes.abs() @ u.abs().T))
            slack = torch.cat([slack, offsets + (slopes * (a - limits.probes[0])[..., None, :]).sum(-1)], -1)
            rates = torch.cat([rates.expand(*own.shape[:3], -1, -1), own], -2)
        return slack.movedim(-1, 0).contiguous(), rates.permute(4, 3, 0, 1, 2).contiguous()


class Line(NamedTuple):
    """The search for the best a + τ·u, for τ between two ends. Each round gives the line with a better τ."""

    search: Search
    choice: Choice
    a: Tensor  # (l, R, n, 1)
    u: Tensor  # (l, 1, 1, 1)
    least: Tensor  # (R, n, 1), as the rest are
    most: Tensor
    tau: Tensor
    worth: Tensor

    @property
    def length(self) -> Tensor:
        return (self.most - self.least).clamp(max=1)

    def controls(self, tau: Tensor) -> Tensor:
        """(R, n, c, l)"""
        moved = torch.addcmul(self.a, tau, self.u)
        if len(self.u) > 1 and not self.search.concave:  # a move back to 0 must end exactly there
            moved = moved * (moved.abs() > 4 * torch.finfo(tau.dtype).eps * self.a.abs())
        moved = moved.movedim(0, -1)
        return self.choice.admit(moved) if self.search.projects else self.choice.model.controls.project(moved)

    def coarse(self) -> "Line":
        """The middles of equal cells across the window; and beside other controls, the ends and 0."""
        (zero, centre), cells, length = self._zero_and_centre(), self.search.cells, self.length
        first = (centre - length / 2).clamp(self.least, self.most - length)
        shares = torch.linspace(0.5 / cells, 1 - 0.5 / cells, cells, dtype=first.dtype, device=first.device)
        return self._best_of(torch.addcmul(first, length, shares), *[self.least, self.most, zero] * (len(self.u) > 1))

    def zoomed(self, fineness: Tensor) -> "Line":
        return self._best_of(torch.addcmul(self.tau, self.length, _steps(self.a) * fineness))

    def finished(self) -> "Line":
        """The ends, 0, the controls that lead to a node, and those at which the problem jumps."""
        forwards = self.most - self.tau > self.tau - self.least
        probe = torch.where(forwards, self.length, -self.length) / (4 * self.search.cells)
        nodes = _to_nodes(self.choice, self.controls, self.tau, probe)
        if (levels := self.search.levels) is not None:
            now, speed = ((v * levels[:, 1:].T[:, None, None]).sum(0) for v in (self.a, self.u))
            nodes.append(((levels[:, 0] - now) / speed).nan_to_num(0.0, 0.0, 0.0))
        return self._best_of(*nodes, self.least, self.most, self._zero_and_centre()[0])

    def _zero_and_centre(self) -> tuple[Tensor, Tensor]:
        """The τ that come nearest to 0, and to the middle of the window."""
        low, high, u = self.search.low, self.search.high, self.u
        along = u / (high - low).clamp(min=1e-30).square().view_as(u)
        along = along / (along * u).sum()
        zero = -(self.a * along).sum(0)
        return zero, zero + ((low + high).view_as(u) * along).sum() / 2

    def _best_of(self, *parts: Tensor) -> "Line":
        rows = rows_of(*parts)
        tried = torch.cat([v.expand(rows, self.a.shape[2], -1) for v in parts], -1).clamp(self.least, self.most)
        top, index = self.choice.worth(self.controls(tried)).max(-1, keepdim=True)
        tau = torch.where(top > self.worth, tried.expand(top.shape[0], -1, -1).gather(-1, index), self.tau)
        return self._replace(tau=tau, worth=torch.maximum(top, self.worth))


def _steps(like: Tensor) -> Tensor:
    """−2, −1, 1, 2."""
    steps = torch.linspace(-1.5, 1.5, _ZOOM, dtype=like.dtype, device=like.device)
    return steps + steps.sign() / 2


def best_of(choice: Choice, candidates: Tensor, allowed: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The best (R, n, 1, l) of some admissible candidates (R or 1, n or 1, c, l), and its worth (R, n, 1)."""
    worth = choice.worth(candidates)
    if allowed is not None:  # one that is allowed wins even if it is worth nothing
        worth = torch.where(allowed, worth.clamp(min=torch.finfo(worth.dtype).min), -torch.inf)
    worth, index = worth.max(-1, keepdim=True)
    index = index[..., None].expand(-1, -1, -1, candidates.shape[-1])
    return candidates.expand(*worth.shape[:2], -1, -1).gather(2, index), worth


def _among_points(choice: Choice, points: Tensor) -> tuple[Tensor, Tensor]:
    allowed, limits = None, choice.model.limits
    if limits:
        t, x, _, s = (v[:, :, 0] for v in choice.arguments(points[None, None, :1], reads_s=choice.limits_read_s))
        allowed = limits.allowed(points, t, x, s)
    a, worth = best_of(choice, points[None, None], allowed)
    return a[:, :, 0], worth[..., 0]


def _to_nodes(choice: Choice, controls: Callable[[Tensor], Tensor], tau: Tensor, probe: Tensor) -> list[Tensor]:
    """The τ (R, n, 1) at which z meets the nodes on either side of it. A kink of C is often the best place."""
    found, grid = [], choice.stage.grid
    for i, z in enumerate(choice.after(controls(torch.cat([tau, tau + probe], -1)))):
        if z.shape[-1] > 1:
            here, there = z.split(1, -1)
            steps = ((node - here) * probe / (there - here) for node in grid.cell(i, here)[1:])
            found += [tau + step.nan_to_num(0.0, 0.0, 0.0) for step in steps]
    return found


def _scatter(dim: int, like: Tensor) -> Tensor:
    """Evenly spread points (n, dim) of the unit cube, by Roberts' sequence."""
    root = 2.0
    for _ in range(20):
        root = (1 + root) ** (1 / (dim + 1))
    index = torch.arange(max(_SCATTER * dim, dim), dtype=like.dtype, device=like.device)
    return (0.5 + index[:, None] * root ** -(1 + index[:dim])) % 1


def edges(normals: Tensor, width: Tensor) -> Tensor:
    """Directions (n, l) that move q controls and keep q − 1 of the linear forms `normals` (r, l), fewest first.

    For a linear programme, a point that none of them improves is the best.
    """
    normals, found = (normals * width).double().cpu(), list[Tensor]()
    normals = torch.nn.functional.normalize(normals[(normals != 0).sum(-1) > 1], dim=-1)
    normals = normals[~((normals @ normals.T).abs() > 1 - _PARALLEL / 100).triu(1).any(0)]
    free = (width > 0).nonzero()[:, 0].tolist() or [0]
    for size in range(1, _LARGEST_SUPPORT + 1):
        for moved, kept in itertools.product(
            itertools.combinations(free, size), itertools.combinations(range(len(normals)), size - 1)
        ):
            if len(found) >= max(_MOST_DIRECTIONS, 2 * len(free)):
                break
            block = torch.cat([normals[list(kept)][:, list(moved)], normals.new_zeros(1, size)])
            _, values, vectors = torch.linalg.svd(block)
            u = normals.new_zeros(len(width))
            u[list(moved)] = vectors[-1] / vectors[-1].abs().max()
            is_new = all((u - v).abs().max() > _PARALLEL < (u + v).abs().max() for v in found)
            if (values[:-1] > _PARALLEL).all() and (vectors[-1].abs() > _PARALLEL).all() and is_new:
                found.append(u)
    return torch.stack(found).to(width) * torch.where(width > 0, width, 1)
