"""Fixed points: by Anderson's acceleration, which on an affine map is GMRES, or by a linear solve."""

from collections.abc import Callable

import torch
from torch import Tensor

from .ridge import solve_ridge

_NUMBERS, _MEMORY = 2**23, 160  # in the differences that are kept, and the most of them
_ROWS = 64  # of a Jacobian, at once
_PATIENCE = 12  # calls without a smaller residual


def fixed_point(
    function: Callable[[Tensor], Tensor], x: Tensor, share: float, most: int, *, contracts: bool = False
) -> tuple[Tensor, bool]:
    """Iterate from x until the residual has fallen to this `share`. Returns the best iterate, and whether it is stuck.

    A map with regressions in it need not be a contraction, and then more calls find nothing better. One that
    surely `contracts` may still pause for long, while news travels along a slow chain of states.
    """
    memory = max(2, min(most, _MEMORY, _NUMBERS // x.numel()))
    moves, turns = x.new_zeros(2, memory, x.numel(), dtype=torch.float64)
    gram, best, least, found = moves.new_zeros(memory, memory), x, torch.inf, 0
    for call in range(most):
        image = function(x).double().flatten()
        residual = image - x.flatten()
        if (size := float(residual.norm())) < least:
            best, least, found = image.view_as(x).to(x), size, call
        if not call:
            wanted = max(share * size, 4 * torch.finfo(x.dtype).eps * float(image.norm()))
            last = (image, residual)
        if size <= wanted:
            break
        if not size < torch.inf or (call - found >= _PATIENCE and not contracts):
            return best, True
        if call:
            row, length = (call - 1) % memory, (residual - last[1]).norm().clamp(min=1e-300)
            moves[row], turns[row] = (image - last[0]) / length, (residual - last[1]) / length
            gram[row] = gram[:, row] = turns @ turns[row]
        last = image, residual
        x = (image - solve_ridge(gram, turns @ residual[:, None], 1e-9)[:, 0] @ moves).view_as(x).to(x)
    return best, False


def newton(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The fixed point of an affine map on a few numbers, by one linear solve. The map must be differentiable."""
    with torch.enable_grad():
        image = function(start := x.clone().requires_grad_()).flatten()
        units = torch.eye(len(image)).to(image)
        rows = [
            torch.autograd.grad(image, start, some, retain_graph=True, is_grads_batched=True)[0].flatten(1)
            for some in units.split(_ROWS)
        ]
    move = torch.linalg.solve_ex(units.double() - torch.cat(rows), (image.detach() - x.flatten()).double())[0]
    return x + move.nan_to_num(0.0, 0.0, 0.0).view_as(x).to(x)
