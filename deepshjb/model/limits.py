"""The admissible controls of a problem with `constraints`: those of its set that meet every row."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clock import keep_time
from ..controls import Box, ControlSet, Finite, Simplex, bounds, cover, whole_of
from ..engine import is_traced, may_hurry, may_look, repeat, require
from ..exporting import is_exporting
from ..numerics.polyhedron import nearest, nearest_in_box
from ..numerics.slabs import Slabs, colours_of
from ..problem import Problem

_MOST_PIVOTS = 24  # controls; more are projected by an interior-point method
_SWEEPS = 4  # over rows that share controls, before a point is left to those two
_ROUGH_SWEEPS, _TRACED_SWEEPS = 2, 12  # for training; and on the engine, where one miss costs a whole path
SAME = 1e-4  # of a row's largest slope: a difference that is rounding
_CUTS = 30  # planes that stand in for a curved set; each about halves the distance to it
_TIE = 1e-4  # relative distance at which a row counts as repeating a bound
_NEAR_ZERO = 1e-4  # of the range: a control that should be 0 keeps the rounding of one this large
_SAMPLE = 512  # points that give the usual size of a row
_NUMBERS = 2**22  # in the slopes of one block of points, between which the clock is read
_ROUNDING = 16  # ulps of a row's largest term, in one step


class Rows(NamedTuple):
    """What the problem check has found out about the limits. By default nothing is known."""

    shared: Sequence[int] | None = None  # the rows that touch several controls
    slabs: Sequence[Sequence] = ()  # for each of those, less opposites: it, its opposite or itself, and its controls
    fixed: bool = False  # the slopes depend on the time alone


class Limits:
    """Arrays may have any leading axes."""

    def __init__(self, problem: Problem, controls: ControlSet, like: Tensor, rows: Rows) -> None:
        self.problem, self.controls, self.rows = problem, controls, rows
        self.shared = () if self.controls.dim == 1 else rows.shared
        self.sharing: Tensor | slice = slice(None)  # an index on the device, which a list would have to be copied to
        if self.shared is not None:
            self.sharing = torch.tensor(list(self.shared), dtype=torch.long, device=like.device)
        order, self.colours = colours_of([columns for *_, columns in rows.slabs], like)
        self.own, self.opposite = (
            torch.tensor([rows.slabs[i][j] for i in order], dtype=torch.long, device=like.device) for j in (0, 1)
        )
        self.probes, self.to_slopes = _probes(self.controls, like)
        self.bounds = bounds(self.controls, like)
        self.sides = like.new_tensor([1.0, -1.0])[:, None, None]
        self.origins, self.ends = self.sides * self.probes[0], self.sides[:, 0] * torch.stack(self.bounds)
        self.far_ends, self.ties = -self.ends.flip(0), self.ends + _TIE * self.ends.abs()
        self.unseen = float(isinstance(self.controls, Simplex))  # no slope shows the size of a term in Σ a there

    def values(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """(..., c)"""
        return self.problem.constraints(t, x, a, s).to(x.dtype)  # type: ignore[operator]

    def at_each(self, points: Tensor, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """The rows at each of the controls `points` (n, l): (..., n, c)."""
        lead = (*x.shape[:-1], points.shape[0], -1)
        t, x, s = (v[..., None, :].expand(lead) for v in (t, x, s))
        return self.values(t, x, points.expand(lead), s)

    def affine(self, t: Tensor, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The rows as slopes·(a − probes[0]) + offsets: (..., c, l) and (..., c)."""
        values = self.at_each(self.probes, t, x, s).mT
        return (values[..., 1:] - values[..., :1]) @ self.to_slopes, values[..., 0]

    def broken(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """By how much each row is broken, or 0 where rounding explains it: (..., c)."""
        values = self.values(t, x, a, s)
        if not may_look(values):
            size = self._size(t, x, a, s)
            return self._beyond_rounding(values, size + size.reshape(-1, size.shape[-1]).mean(0))
        found = torch.zeros_like(values)
        doubtful = (values < 0).any(-1).nonzero(as_tuple=True)
        if len(doubtful[0]):
            every = max(1, values[..., 0].numel() // _SAMPLE) | 1
            usual = self._in_blocks(self._size, values, *(v.flatten(0, -2)[::every] for v in (t, x, a, s))).mean(0)
            size = self._in_blocks(self._size, values, *(v[doubtful] for v in (t, x, a, s)))
            found[doubtful] = self._beyond_rounding(values[doubtful], size + usual)
        return found

    def _size(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """Of the terms of each row: (..., c)."""
        values, nudge = self.values(t, x, a, s), 2.0**-10
        by_state = (self.values(t, x * (1 + nudge), a, s) - values).abs() / nudge
        reach = a.abs() + _NEAR_ZERO * (self.bounds[1] - self.bounds[0])
        return (by_state + (self.affine(t, x, s)[0].abs() * reach[..., None, :]).sum(-1)).nan_to_num(0.0, 0.0)

    def _beyond_rounding(self, values: Tensor, size: Tensor) -> Tensor:
        # A forced run of steps cannot correct its rounding, which therefore adds up.
        rounding = max(_ROUNDING * self.problem.steps**0.5 * torch.finfo(values.dtype).eps, 1e-8)
        return torch.where(values < -rounding * (size + self.unseen), -values, 0)

    def allowed(self, points: Tensor, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """Which of `points` (n, l) meet every row, or failing that, break them least: (..., n)."""
        values = self.at_each(points, t, x, s)
        size = values.abs().amax(-2, keepdim=True).clamp(min=1e-30)
        excess = (-values / size - _ROUNDING * torch.finfo(x.dtype).eps).clamp(min=0).sum(-1)
        return excess <= excess.amin(-1, keepdim=True)

    def project(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, unit: Tensor | None) -> Tensor:
        """The nearest admissible control. In a `Box`, distance is measured in the `unit` (l,) of each control."""
        is_costly = self.shared != () or isinstance(self.controls, Finite) or self.controls.dim > _MOST_PIVOTS
        tracked = torch.is_grad_enabled() and any(v.requires_grad for v in (x, a, s))
        if not (is_costly and (may_look(a) or is_traced())) or tracked:
            return self.nearest(t, x, a, s, unit)
        found = self.controls.project(a).clone()
        breaks = ((values := self.values(t, x, found, s)) < 0).any(-1)
        if is_traced():
            return torch.where(breaks[..., None], self.nearest(t, x, a, s, unit), found)
        if len((outside := breaks.nonzero(as_tuple=True))[0]):
            points = (v[outside] for v in (t, x, a, s))
            found[outside] = self._in_blocks(partial(self.nearest, unit=unit), values, *points)
        return found

    def _in_blocks(self, function: Callable[..., Tensor], values: Tensor, *points: Tensor) -> Tensor:
        """A function of points (n, ...) that takes their slopes. `values` (..., c) shows how many rows there are."""
        found, size = [], (values.shape[-1] + 2 * self.controls.dim) * (self.controls.dim + 1)
        for block in zip(*(v.split(max(1, _NUMBERS * (1 if v.is_cpu else 64) // size)) for v in points)):
            keep_time()
            found.append(function(*block))
        return torch.cat(found)

    def nearest(
        self,
        t: Tensor,
        x: Tensor,
        a: Tensor,
        s: Tensor,
        unit: Tensor | None,
        *,
        rough: bool = False,
        slopes: Any = None,
    ) -> Tensor:
        """`project`, without its short cut. `Layer` takes the `rough` way, and may know the `slopes` (1, c, l)."""
        controls, origin = self.controls, self.probes[0]
        if isinstance(controls, Finite):
            distance = (a[..., None, :] - controls.points).square().sum(-1)
            return controls.points[torch.where(self.allowed(controls.points, t, x, s), distance, torch.inf).argmin(-1)]
        slopes, offsets = (
            self.affine(t, x, s) if slopes is None else (slopes, self.values(t, x, origin.expand_as(a), s))
        )
        if not isinstance(controls, Box) and controls.dim > 1:
            return self._in_any_set(a, slopes, offsets)
        low, high = self._interval(slopes, offsets)
        if (integers := whole_of(controls)) is None:
            return self._within(a, slopes, offsets, low, high, unit, rough=rough)
        # Rounding may break a shared row, so several ways are tried, and the other controls make up for each.
        low, high = (v.where(~integers, side * (side * v - _TIE).ceil()) for v, side in ((low, 1), (high, -1)))
        near = self._within(a, slopes, offsets, low, high, unit)
        summed = (near * integers).cumsum(-1).round()
        ways = [
            near.round(),
            (near + _TIE).floor(),
            (near - _TIE).ceil(),
            summed.diff(dim=-1, prepend=0 * near[..., :1]),
        ]
        best, least = near, torch.full_like(near[..., :1], torch.inf)
        for whole in ways[: 1 if self.shared == () else None]:
            whole = near + (whole.clamp(low, high) - near).detach()
            found = self._within(a, slopes, offsets, whole.where(integers, low), whole.where(integers, high), unit)
            terms = slopes * (found - origin)[..., None, :]
            excess = (-(terms.sum(-1) + offsets) - _TIE / 10 * terms.abs().sum(-1)).relu().sum(-1, keepdim=True)
            best, least = found.where(excess < least, best), excess.minimum(least)
        return controls.project(best)

    def _within(
        self,
        a: Tensor,
        slopes: Tensor,
        offsets: Tensor,
        low: Tensor,
        high: Tensor,
        unit: Tensor | None,
        *,
        rough: bool = False,
    ) -> Tensor:
        """The nearest point between the bounds (..., l) that meets the shared rows."""
        if self.shared == ():
            return torch.where(a < low, low, torch.where(a > high, high, a))
        rows, origin = self.sharing, self.probes[0]
        unit = self.usual_unit(slopes) if unit is None else unit
        point = ((a - origin) / unit).flatten(0, -2)
        box = [((v - origin) / unit).flatten(0, -2) for v in (low, high)]
        slopes = (slopes * unit[..., None, :]).flatten(0, -3)
        offsets = offsets.flatten(0, -2)
        checks = not rough and (may_look(a) or may_hurry())
        if not self.colours or ((self.colours[1:] or is_traced()) and not (checks or rough)):
            found = _in_box(point, slopes[:, rows].expand(point.shape[0], -1, -1), offsets[:, rows], *box)
            return _settled(origin + unit * found.view_as(a), low, high)
        slabs = Slabs.of(slopes[:, self.own], self.colours)
        sweeps = _TRACED_SWEEPS if is_traced() else _SWEEPS
        ends = least, most = self.ends_of(offsets)
        found, multipliers = slabs.nearest(point, box, ends, _ROUGH_SWEEPS if rough else sweeps, polish=checks)
        if checks:  # the few points at which that was not enough get the slower, finite method
            terms = slopes[:, rows] * found[:, None]
            rounding = _ROUNDING * torch.finfo(a.dtype).eps * (terms.abs().sum(-1) + offsets[:, rows].abs())
            slack = terms.sum(-1) + offsets[:, rows]
            moved = (point + slabs.push(multipliers)).clamp(*box) - found
            loose = (slabs.along(found) - least.where(multipliers > 0, most)).abs() * (multipliers != 0)
            size = point.abs().maximum(found.abs()).amax(1)
            least_size = torch.finfo(a.dtype).tiny ** 0.5
            wrong = ~(slack >= -rounding - least_size).all(-1)
            wrong |= torch.cat([moved.abs(), loose.nan_to_num(0.0)], 1).amax(1) > _TIE * size + least_size
            if is_traced():
                require(~wrong)
            elif wrong.any():
                own = slopes.expand(len(point), -1, -1)[wrong]
                exact = _in_box(point[wrong], own[:, rows], offsets[wrong][:, rows], *(v[wrong] for v in box))
                found = found.index_put((wrong,), exact)
        return _settled(origin + unit * found.view_as(a), low, high)

    def usual_unit(self, slopes: Tensor) -> Tensor:
        """Of each control (..., l), if none is given: what moves a shared row by 1."""
        shared = slopes[..., self.sharing, :].detach()
        largest = torch.nn.functional.pad(shared, (0, 0, 0, 1)).abs().amax(-2)
        return 1 / torch.where(largest > 0, largest, 1)

    def ends_of(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most (B, slabs) that each slab's own slopes may add to the `offsets` (B, c)."""
        return -offsets[:, self.own], offsets[:, self.opposite].where(self.own != self.opposite, torch.inf)

    def _interval(self, slopes: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds (..., l) from the set and from the rows that touch one control each."""
        # With the signs of `sides`, a ceiling is a floor too, so both are found at once: (..., 2, l).
        signed, ends = slopes[..., None, :, :] * self.sides, self.ends
        alone = signed > 0
        if self.shared != ():
            alone = alone & ((signed != 0).sum(-1, keepdim=True) == 1)
        edges = self.origins - offsets[..., None, :, None] / torch.where(alone, signed, 1)
        edge = torch.where(alone, edges, ends[:, None]).amax(-2)
        # Rows that cross share the violation. The derivative stays that of each, as on the side where they do not.
        found = edge.detach()
        overlap = found.sum(-2, keepdim=True).relu() * (found > ends).all(-2, keepdim=True)
        found = torch.add(found, overlap, alpha=-0.5).clamp(ends, self.far_ends)
        if edge.requires_grad:
            # Paths often sit where a row just repeats a bound. Its slope would then tell of states out of their reach.
            found = torch.addcmul(found, edge - edge.detach(), edge > self.ties)
        floor, ceiling = found.unbind(-2)
        return floor, -ceiling

    def _in_any_set(self, a: Tensor, slopes: Tensor, offsets: Tensor) -> Tensor:
        """A convex set enters as planes: a simplex's own, or those that its projection shows to be needed."""
        controls, origin, rows = self.controls, self.probes[0], slopes
        if isinstance(controls, Simplex):
            eye = torch.eye(controls.dim, dtype=a.dtype, device=a.device)
            faces = torch.cat([eye, eye.sum(0, keepdim=True), -eye.sum(0, keepdim=True)])
            rows = torch.cat([rows, faces.expand(*a.shape[:-1], -1, -1)], -2)
            offsets = torch.cat([offsets, origin.expand_as(a), a.new_zeros(*a.shape[:-1], 2)], -1)
            found = origin + _nearest(a - origin, rows, offsets, slopes)
            return found + (controls.project(found) - found).detach()
        kept = min(2 * controls.dim + 2, _CUTS)  # only the latest planes still bind
        size = (self.bounds[1] - self.bounds[0]).amax() * 4 * torch.finfo(a.dtype).eps
        point = (a - origin).flatten(0, -2)
        rows = rows.flatten(0, -3)
        offsets = offsets.flatten(0, -2)

        def within(planes: Tensor) -> Tensor:
            """Each plane (B, n, l+1) is its normal and its offset. Those that are still 0 cut nothing off."""
            planes = planes[:, planes.any(-1).any(0)] if may_look(a) else planes
            return origin + _nearest(
                point, torch.cat([rows, planes[..., :-1]], 1), torch.cat([offsets, planes[..., -1]], 1), slopes
            )

        def plane(found: Tensor) -> Tensor:
            """(B, 1, l+1): between a point and the set, or 0 if it is inside."""
            normal = (inside := controls.project(found)) - found
            normal = normal * (normal.abs().amax(-1, keepdim=True) > size)
            return torch.cat([normal, (normal * (origin - inside)).sum(-1, keepdim=True)], -1)[:, None]

        def cut(planes: Tensor) -> tuple[Tensor, Tensor]:
            outside = ((new := plane(within(planes))) != 0).any(-1, keepdim=True)
            return torch.where(outside, torch.cat([planes[:, 1:], new], 1), planes), outside[:, 0, 0]

        first = torch.nn.functional.pad(plane(a.detach().flatten(0, -2)), (0, 0, kept - 1, 0))
        (planes,) = repeat(cut, [first], _CUTS - 1, _CUTS - 1)
        found = within(planes).view_as(a)
        return found + (controls.project(found) - found).detach()


def _nearest(point: Tensor, rows: Tensor, offsets: Tensor, soft: Tensor) -> Tensor:
    """`nearest` for any leading axes and dtype. The rows `soft` come first."""
    n, dim = rows.shape[-2:]
    flat = point.reshape(-1, dim), rows.reshape(-1, n, dim), offsets.reshape(-1, n)
    return nearest(flat[0].double(), flat[1].double(), flat[2].double(), soft.shape[-2]).to(point.dtype).view_as(point)


def _in_box(point: Tensor, rows: Tensor, offsets: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The same within bounds, which are like the point."""
    dim = point.shape[-1]
    if dim > _MOST_PIVOTS and not is_exporting():
        flat = (v.flatten(0, point.ndim - 2).double() for v in (point, rows, offsets, low, high))
        return nearest_in_box(*flat).to(point.dtype).view_as(point)
    eye = torch.eye(dim, dtype=point.dtype, device=point.device).expand(*point.shape, -1)
    return _nearest(point, torch.cat([rows, eye, -eye], -2), torch.cat([offsets, -low, high], -1), rows)


def _settled(a: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Exactly within the bounds, with the derivative left as it is."""
    return a.clamp(low, high).detach() + (a - a.detach())


def _probes(controls: ControlSet, like: Tensor) -> tuple[Tensor, Tensor]:
    """Points (n+1, l) of the set, and the matrix (n, l) that takes an affine function's rises there to its slopes."""
    origin = controls.project(like.new_zeros(1, controls.dim))
    if isinstance(controls, Box):
        # One axis at a time, so that a row's slope in a control that it does not touch is exactly zero.
        far = torch.where(controls.high - origin >= origin - controls.low, controls.high, controls.low)
        points = torch.where(torch.eye(controls.dim, dtype=torch.bool, device=like.device), far, origin)
        return torch.cat([origin, points]), torch.diag((1 / (far - origin))[0].nan_to_num(0.0, 0.0, 0.0))
    points = cover(controls, 2 * controls.dim + 6, like)
    if isinstance(controls, Simplex):
        points = torch.eye(controls.dim, dtype=like.dtype, device=like.device)
    return torch.cat([origin, points]), torch.linalg.pinv((points - origin).double(), rtol=1e-5).T.to(like.dtype)
