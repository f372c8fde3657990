"""The contract of `constraints`."""

import torch
from torch import Tensor

from ..controls import Finite, cover
from ..errors import ProblemError, show
from ..model.limits import SAME, Rows
from .trial import Trial, reachable

_MOST_POINTS, _MOST_SLOPES = 2**15, 2**23  # that are looked at, which caps the check's memory


def check_constraints(trial: Trial) -> Rows | None:
    """Returns which controls the rows touch, if there are limits."""
    limits = trial.model.limits
    if limits is None:
        return None
    # Every time is looked at, since a row may act at one time only.
    paths = max(2, min(len(trial.w), _MOST_POINTS // len(trial.t)))
    states = torch.cat([trial.x[:-1, :paths], reachable(trial)[:-1, -paths:]], 1)
    t, s = (torch.cat([v[:, :paths], v[:, -paths:]], 1) for v in (trial.t, trial.s[:-1]))
    t, x, s = (v.flatten(0, 1) for v in (t, states, s))
    each = limits.values(t[:1], x[:1], trial.a0[None], s[:1]).numel() * len(limits.probes)
    t, x, s = (v[:: len(t) * each // _MOST_SLOPES + 1] for v in (t, x, s))
    slopes, offsets = limits.affine(t, x, s)
    if not isinstance(limits.controls, Finite):  # a list of points is simply sifted
        origin = limits.probes[0]
        # Controls of every size: with loose bounds, what matters lies near the origin.
        a = limits.controls.project(
            origin + (cover(limits.controls, len(t), t) - origin) * (-4 * trial.normal(len(t), 1).abs()).exp()
        )
        terms = slopes * (a - origin)[:, None]
        found, expected = limits.values(t, x, a, s), terms.sum(-1) + offsets
        size = terms.abs().sum(-1) + limits.at_each(limits.probes, t, x, s).abs().amin(-2) + offsets.abs()
        size = size + (limits.values(t, 1.001 * x, a, s) - found).abs() * 1000 + limits.unseen
        if (wrong := (found - expected).abs() > 8 * trial.rounding * (size + size.median(0).values)).any():
            i, row = wrong.nonzero()[0].tolist()
            raise ProblemError(
                f"constraints: row {row} is not affine in a: at t = {float(t[i]):g}, x = {show(x[i])} and "
                f"a = {show(a[i])} expected {expected[i, row]:.6g}, found {found[i, row]:.6g}. Write |a| or max as "
                "two rows, or split the control in two."
            )
    shared = tuple((((slopes != 0).sum(-1) > 1).any(0)).nonzero()[:, 0].tolist())
    usual = limits.affine(t, x[:1].expand_as(x), s[:1].expand_as(s))[0]
    fixed = bool(((slopes - usual).abs() <= SAME * usual.abs().amax(-1, keepdim=True)).all())
    return Rows(shared, _slabs(shared, slopes), fixed)


def _slabs(shared: tuple[int, ...], slopes: Tensor) -> list[tuple[int, int, list[int]]]:
    """See `Rows`. Two rows are opposites if their slopes (n, c, l) are so at every point."""
    found, left = [], list(shared)
    while left:
        row = left.pop(0)
        opposite = (slopes[:, left] + slopes[:, row, None]).abs().amax((0, 2)) <= SAME * slopes[:, row].abs().max()
        other = left.pop(int(opposite.int().argmax())) if opposite.any() else row
        found.append((row, other, (slopes[:, row] != 0).any(0).nonzero()[:, 0].tolist()))
    return found


def dead_end(trial: Trial) -> str | None:
    """In words, where a⁰ has led to a state without an admissible control. If no policy can avoid that, it raises."""
    model, (t, x, a, s) = trial.model, (trial.t, trial.x[:-1], trial.a, trial.s[:-1])
    if model.limits is None or (complaint := model.complaint(t, x, a, s)) is None:
        return None
    broken = model.broken(t, x, a, s) > 0
    moved = model.limits.values(t, x + (1 + x.abs()) * trial.normal(*x.shape), a, s) != model.limits.values(t, x, a, s)
    if broken[0].any() or (broken.any(-1) & ~(broken & moved).any(-1)).any():
        raise ProblemError(f"constraints: {complaint}")
    return complaint
