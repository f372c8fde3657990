"""Control sets: the compact set A that a policy chooses from."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from .errors import ProblemError

_MOST_LISTED = 256  # points of a box of whole numbers that are simply all tried
_FEWEST_STEPS = 3  # between the ends of a list that stands for an amount; with fewer it is a set of modes


def _tensor(values: Any, name: str) -> Tensor:
    if any(map(callable, values if isinstance(values, list | tuple) else [values])):
        raise ProblemError(
            f"controls: {name} must be numbers, found a function. State a limit that depends on the time or the "
            "state as a row of constraints(t, x, a, s), inside a set that is wide enough."
        )
    try:
        tensor = torch.as_tensor(values, dtype=torch.float64).detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise ProblemError(f"controls: {name} must be an array of numbers, found {values!r}") from None
    if tensor.numel() == 0:
        raise ProblemError(f"controls: the set is empty: expected numbers in {name}, found none")
    if not tensor.isfinite().all():
        raise ProblemError(f"controls: the set is unbounded: expected finite {name}, found {tensor.tolist()}")
    return tensor


class ControlSet(nn.Module):
    """A non-empty compact set in `dim` dimensions. A subclass needs only `project`."""

    dim: int

    def __init__(self, dim: int) -> None:
        super().__init__()
        if isinstance(dim, bool) or not isinstance(dim, Integral) or dim < 1:
            raise ProblemError(f"controls: the set is empty: expected an integer dim >= 1, found {dim!r}")
        self.dim = int(dim)

    def project(self, a: Tensor) -> Tensor:
        """The nearest point of the set: (..., dim) -> (..., dim)."""
        raise NotImplementedError("project is not defined")

    def _cover(self, z: Tensor) -> Tensor:
        """Spread standard normal draws over the set: (n, dim) -> (n, dim)."""
        edge = self.project(1e12 * z)
        weight = torch.special.ndtr(z.roll(1, 0)[:, :1])
        return self.project(weight * edge + (1 - weight) * edge.roll(2, 0))


class Box(ControlSet):
    """low <= a <= high in each coordinate. Those that are `whole`, by one flag for each or for all, are integers."""

    low: Tensor
    high: Tensor
    _whole: Tensor | None  # (dim,), if any is

    def __init__(self, low: Any, high: Any, whole: Any = False) -> None:
        low, high = torch.atleast_1d(_tensor(low, "Box low"), _tensor(high, "Box high"))
        if low.ndim != 1 or low.shape != high.shape:
            raise ProblemError(
                "controls: Box expects low and high as flat lists of one length, "
                f"found shapes {tuple(low.shape)} and {tuple(high.shape)}"
            )
        flags = _tensor(whole, "Box whole")
        if flags.shape not in ((), low.shape) or ((flags != 0) & (flags != 1)).any():
            raise ProblemError(f"controls: Box expects whole as True, False or {len(low)} of them, found {whole!r}")
        flags = flags.to(low.device, torch.bool).expand_as(low).clone()
        low, high = low.ceil().where(flags, low), high.floor().where(flags, high)
        if (low > high).any():
            raise ProblemError(
                f"controls: the Box is empty: expected low <= high, found {low.tolist()} and {high.tolist()}"
            )
        super().__init__(len(low))
        self.register_buffer("low", low)
        self.register_buffer("high", high)
        self.register_buffer("_whole", flags if flags.any() else None, persistent=False)

    def project(self, a: Tensor) -> Tensor:
        a = a.clamp(self.low.to(a), self.high.to(a))
        # The derivative passes straight through the rounding.
        return (
            a
            if self._whole is None
            else torch.where(self._whole.to(a.device), a.detach().round() + (a - a.detach()), a)
        )

    def _cover(self, z: Tensor) -> Tensor:
        # Slightly too wide, so that faces and corners are drawn too.
        return self.project(self.low + (self.high - self.low) * (1.2 * torch.special.ndtr(z) - 0.1))


class NoControl(Box):
    """For a problem whose only choice is when to stop."""

    def __init__(self) -> None:
        super().__init__([0.0], [0.0])
        self.dim, self.low, self.high = 0, self.low[:0], self.high[:0]


class Ball(ControlSet):
    """|a| <= radius."""

    def __init__(self, radius: float, dim: int) -> None:
        super().__init__(dim)
        if not 0 <= radius < math.inf:
            raise ProblemError(
                f"controls: the Ball is empty or unbounded: expected a finite radius >= 0, found {radius}"
            )
        self.radius = float(radius)

    def project(self, a: Tensor) -> Tensor:
        if self.radius == 0:
            return a * 0
        return a / (torch.linalg.vector_norm(a, dim=-1, keepdim=True) / self.radius).clamp(min=1)


class Simplex(ControlSet):
    """Weights: a >= 0 and sum(a) = 1."""

    def project(self, a: Tensor) -> Tensor:
        # The projection ignores a common shift; removing it keeps the sum exact for large inputs.
        a = (a - a.amax(-1, keepdim=True)).clamp(min=-2)
        count = torch.arange(1, self.dim + 1, dtype=a.dtype, device=a.device)
        level = (a.sort(-1, descending=True).values.cumsum(-1) - 1) / count
        return (a - level.amax(-1, keepdim=True)).clamp(min=0)


class Finite(ControlSet):
    """A list of points, shape (n, dim); a flat list gives n scalar controls."""

    points: Tensor

    def __init__(self, points: Any) -> None:
        points = _tensor(points, "Finite points")
        if points.ndim > 2:
            raise ProblemError(f"controls: Finite expects shape (n, dim), found {tuple(points.shape)}")
        points = points if points.ndim == 2 else points.reshape(-1, 1)
        super().__init__(points.shape[1])
        self.register_buffer("points", points)

    def project(self, a: Tensor) -> Tensor:
        points = self.points.to(a)
        return points[(a.unsqueeze(-2) - points).square().sum(-1).argmin(-1)]

    def _cover(self, z: Tensor) -> Tensor:
        count = len(self.points)
        return self.points[(torch.special.ndtr(z[:, 0]) * count).long().clamp(max=count - 1)]


def whole_of(controls: ControlSet) -> Tensor | None:
    """Which controls (dim,) are whole numbers, if any."""
    return getattr(controls, "_whole", None)


def listed(controls: ControlSet) -> Tensor | None:
    """All points (n, dim) of a finite set, or of a box of few whole numbers."""
    if isinstance(controls, Finite):
        return controls.points
    if not isinstance(controls, Box) or (whole := whole_of(controls)) is None or not whole.all():
        return None
    if (controls.high - controls.low + 1).prod() > _MOST_LISTED:
        return None
    axes = (
        torch.arange(low, high + 1).to(controls.low) for low, high in zip(controls.low.tolist(), controls.high.tolist())
    )
    return torch.cartesian_prod(*axes).view(-1, controls.dim)


def relaxed(controls: ControlSet, like: Tensor) -> ControlSet | None:
    """A convex set that rounding takes to this one, if there is one. A list must be a full grid of whole numbers."""
    low, high = bounds(controls, like)
    if isinstance(controls, Finite):
        points = controls.points.unique(dim=0)
        is_grid = torch.equal(points, points.round()) and len(points) == (high - low + 1).prod()
        return Box(low, high).to(like) if is_grid and (high - low).min() >= _FEWEST_STEPS else None
    if whole_of(controls) is not None:
        return Box(low, high).to(like)
    return controls if is_convex(controls, like) else None


def cover(controls: ControlSet, count: int, like: Tensor) -> Tensor:
    """`count` points spread over the set, the same on every call: (count, dim)."""
    generator = torch.Generator(device="cpu" if like.is_meta else like.device).manual_seed(0)
    z = torch.randn(count, controls.dim, generator=generator, dtype=like.dtype, device=like.device)
    return controls._cover(z)


def bounds(controls: ControlSet, like: Tensor) -> tuple[Tensor, Tensor]:
    """The smallest box that holds the set: each (dim,)."""
    if isinstance(controls, Box):
        return controls.low, controls.high
    if isinstance(controls, Finite):
        return controls.points.amin(0), controls.points.amax(0)
    far = 1e15 * torch.eye(controls.dim, dtype=like.dtype, device=like.device)
    return controls.project(-far).diagonal(), controls.project(far).diagonal()


def spread_out(controls: ControlSet, count: int, also: Tensor) -> Tensor:
    """All of a finite set; of another, about `count` points and the nearest to 0: (n, dim). `also` is first."""
    if isinstance(controls, Finite):
        return controls.points[(controls.points != also).any(-1).int().argsort(stable=True)]
    points = cover(controls, count * controls.dim, also)
    low, high = bounds(controls, also)
    if controls.dim == 1:
        points = torch.lerp(low, high, torch.linspace(0, 1, count).to(also)[:, None])
    return controls.project(torch.cat([also[None], 0 * also[None], points]))


def corners(controls: ControlSet, count: int, like: Tensor) -> Tensor:
    """At most 2 + `count` extreme points (n, dim), with the lowest and the highest in all coordinates."""
    low, high = bounds(controls, like)
    if not controls.dim:
        return low[None]
    upper = cover(Box([-1.0] * controls.dim, [1.0] * controls.dim).to(like), 4 * count, like) > 0
    upper = upper.unique(dim=0) if controls.dim <= math.log2(count) else upper[:count]
    return controls.project(torch.cat([low[None], high[None], torch.where(upper, high, low)])).unique(dim=0)


def inward(controls: ControlSet, a: Tensor, move: Tensor) -> Tensor:
    """The change of a (..., dim) by `move` or its opposite, whichever keeps more of its length within the set."""
    forth, back = (controls.project(a + v) - a for v in (move, -move))
    if isinstance(controls, Box):
        return torch.where(forth.abs() >= back.abs() / 2, forth, back)
    return torch.where(forth.abs().sum(-1, keepdim=True) >= back.abs().sum(-1, keepdim=True) / 2, forth, back)


def is_convex(controls: ControlSet, like: Tensor) -> bool:
    """Whether the set holds the points between its own, as far as a sample shows."""
    if isinstance(controls, Box | Ball | Simplex | Finite):
        return not isinstance(controls, Finite) and whole_of(controls) is None
    points = cover(controls, 256, like)
    between = torch.lerp(points, points.roll(1, 0), 0.4)
    return bool((controls.project(between) - between).abs().max() <= 1e-4 * points.abs().max())
