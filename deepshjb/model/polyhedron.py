"""The nearest point of a polyhedron, for a batch of small ones."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_SOFT, _HARD = 1e-9, 1e-13  # how far a row yields to a unit multiplier; rows that conflict then share the violation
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
    table = torch.cat([rows @ rows.mT + give, slack[..., None]], -1)
    tolerance = _MET * (point.abs().amax(-1, keepdim=True) - slack.amin(-1, keepdim=True).clamp(max=0))
    binding = entering = slack > torch.inf
    may_ask = may_look(rows)
    for _ in range(20 * n if may_ask else 3 * dim + 2 * soft):
        values = table[..., -1]
        worst, row = torch.where(binding, torch.inf, torch.where(entering, -torch.inf, values)).min(-1, keepdim=True)
        going = worst < -tolerance
        if may_ask and not going.any():
            break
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
        binding, entering = binding ^ flip, entering & ~flip
    mask = binding.to(rows.dtype)
    return table[..., -1] * mask, (table[..., :-1] @ (rows * mask[..., None])) * mask[..., None]


def may_look(values: Tensor) -> bool:
    """Whether to branch on values. On a GPU that would stall the queue, and an exported graph cannot."""
    return values.is_cpu and not torch.compiler.is_compiling()
