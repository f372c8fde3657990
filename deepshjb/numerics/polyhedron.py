"""The nearest point of a polyhedron, for a batch of small ones."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine import repeat
from ..exporting import is_exporting

_SOFT, _HARD = 1e-9, 1e-13  # how far a row yields to a unit multiplier; rows that conflict then share the violation
_NEWTON_STEPS = 60  # at most, of the interior-point method
_MET = 1e-11  # of the problem's size: a violation below this is rounding


def nearest(point: Tensor, rows: Tensor, offsets: Tensor, soft: int) -> Tensor:
    """The z nearest to `point` (B, l) with rows·z + offsets >= 0, for rows (B, n, l) and offsets (B, n), in float64.

    If there is none, the first `soft` rows are broken as little as possible. The derivative is exact.
    """
    length = torch.linalg.vector_norm(rows.detach(), dim=-1)
    rows = rows / torch.where(length > 0, length, 1)[..., None]
    offsets = torch.where(length > 0, offsets / torch.where(length > 0, length, 1), 1)
    with torch.no_grad():
        multipliers, inverse = _active_set(point, rows, offsets, soft)
    # One Newton step from the solution: it moves nothing but rounding, and carries the derivative.
    z = point + (multipliers[..., None] * rows).sum(-2)
    slack = (rows * z[:, None]).sum(-1) + offsets
    return z - (inverse * slack[..., None]).sum(-2)


def _active_set(point: Tensor, rows: Tensor, offsets: Tensor, soft: int) -> tuple[Tensor, Tensor]:
    """The multipliers (B, n), and the pseudo-inverse (B, n, l) of the rows that bind.

    This is the dual active-set method as principal pivots on one table: its last column holds the slack of a free
    row, and the multiplier of a binding one. It needs no linear solver, and ends in a finite number of pivots.
    """
    n, dim = rows.shape[1:]
    index = torch.arange(n, device=rows.device)
    give = torch.diag(_HARD + _SOFT * (index < soft).to(rows.dtype))
    slack = (rows * point[:, None]).sum(-1) + offsets
    # onnxruntime before 1.26 fuses a product with a transpose into an operation that it has only for float32.
    gram = (rows[:, :, None] * rows[:, None]).sum(-1) if is_exporting() else rows @ rows.mT
    table = torch.cat([gram + give, slack[..., None]], -1)
    tolerance = _MET * (point.abs().amax(-1, keepdim=True) - slack.amin(-1, keepdim=True).clamp(max=0))

    def pivoted(table: Tensor, binding: Tensor, entering: Tensor) -> tuple[Tensor, ...]:
        values = table[..., -1]
        worst, row = torch.where(binding, torch.inf, torch.where(entering, -torch.inf, values)).min(-1, keepdim=True)
        going = worst < -tolerance
        entering = (index == row) & going
        # Raise that row's multiplier until the row is met, or until another multiplier reaches zero first.
        rate = table.gather(-1, row[:, None].expand(-1, n, 1))[..., 0]
        pivot = torch.where(entering | (binding & (rate < -_MET)), -values / rate, torch.inf).argmin(-1, keepdim=True)
        flip = (index == pivot) & going
        unit = flip.to(rows.dtype)
        column = table.gather(-1, pivot[:, None].expand(-1, n, 1))[..., 0]
        line = table.gather(-2, pivot[..., None].expand(-1, 1, n + 1))
        column = torch.where(going, (column + unit) / column.gather(-1, pivot), 0)
        table = torch.addcmul(table, column[..., None], line - pad(unit, (0, 1))[:, None], value=-1)
        return table, binding ^ flip, entering & ~flip, going[:, 0]

    table, binding, _ = repeat(pivoted, [table, *[slack > torch.inf] * 2], 20 * n, 3 * dim + 2 * soft)
    mask = binding.to(rows.dtype)
    return table[..., -1] * mask, (table[..., :-1] @ (rows * mask[..., None])) * mask[..., None]


def nearest_in_box(point: Tensor, rows: Tensor, offsets: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`nearest` within bounds (B, l), for many coordinates and few rows, all soft.

    An interior-point method, whose equations have only the size of the rows. Pivots would need one for each bound.
    """
    length = torch.linalg.vector_norm(rows.detach(), dim=-1).clamp(min=1e-300)
    rows, offsets = rows / length[..., None], torch.where(length > 1e-300, offsets / length, 1)
    sizes = [rows.shape[1], *[point.shape[1]] * 2]

    def values(z: Tensor) -> Tensor:
        return torch.cat([(rows @ z[..., None])[..., 0] + offsets, z - low, high - z], 1)

    def newton(z: Tensor, slack: Tensor, price: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The steps of z, the prices and the slacks towards price·slack = target."""
        give = pad(torch.full_like(offsets, _SOFT), (0, 2 * sizes[1]))
        own, *bounds = (target / price - values(z) - give * price).split(sizes, 1)
        ease = slack / price + give
        by_rows, below, above = price.split(sizes, 1)
        soft, *hard = ease.split(sizes, 1)
        feedback_term = (
            point - z + (by_rows[:, None] @ rows)[:, 0] + below - above + bounds[0] / hard[0] - bounds[1] / hard[1]
        )
        free, fixed = 1 / (1 + 1 / hard[0] + 1 / hard[1]), rows.detach()
        system = (fixed * free[:, None]) @ fixed.mT + torch.diag_embed(soft)
        rise = torch.linalg.solve_ex(system, own - (fixed @ (free * feedback_term)[..., None])[..., 0])[0]
        move = free * (feedback_term + (rise[:, None] @ fixed)[:, 0])
        rise = torch.cat([rise, (bounds[0] - move) / hard[0], (bounds[1] + move) / hard[1]], 1)
        return move, rise, target / price - slack - slack / price * rise

    with torch.no_grad():
        z = point.clamp(low, high)
        size = torch.cat([(z - point).abs(), -values(z)], 1).amax(1, keepdim=True).clamp(min=1e-30)
        slack = values(z).maximum(size)
        price, least = size.square() / slack, _MET**2 * size.square()

        def improved(z: Tensor, price: Tensor, slack: Tensor) -> tuple[Tensor, ...]:
            target = ((price * slack).mean(1, keepdim=True) / 10).maximum(least)
            move, rise, widening = newton(z, slack, price, target)
            share = 0.99 / torch.cat([-rise / price, -widening / slack], 1).amax(1, keepdim=True).clamp(min=0.99)
            return z + share * move, price + share * rise, slack + share * widening, ~(target <= 1e6 * least)[:, 0]

        z, price, slack = repeat(improved, [z, price, slack], _NEWTON_STEPS, _NEWTON_STEPS)
    if not torch.is_grad_enabled():
        return z
    move = newton(z, slack, price, price * slack)[0]  # it moves nothing, and carries the derivative
    return z + move - move.detach()
