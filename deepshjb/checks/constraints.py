"""The contract of `constraints`."""

import torch

from ..controls import Finite, cover
from ..errors import ProblemError, show
from .reach import reachable
from .trial import Trial

_MOST_POINTS = 2**15


def check_constraints(trial: Trial) -> tuple[int, ...] | None:
    """Returns the rows that touch several controls, if there are limits."""
    limits = trial.model.limits
    if limits is None:
        return None
    # Every time is looked at, since a row may act at one time only.
    paths = max(2, min(len(trial.w), _MOST_POINTS // len(trial.t)))
    states = torch.cat([trial.x[:-1, :paths], reachable(trial)[:-1, -paths:]], 1)
    t, s = (torch.cat([v[:, :paths], v[:, -paths:]], 1) for v in (trial.t, trial.s[:-1]))
    t, x, s = (v.flatten(0, 1) for v in (t, states, s))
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
    if complaint := trial.model.complaint(trial.t, trial.x[:-1], trial.a, trial.s[:-1]):
        raise ProblemError(f"constraints: {complaint}")
    return tuple((((slopes != 0).sum(-1) > 1).any(0)).nonzero()[:, 0].tolist())
