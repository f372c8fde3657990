"""Random draws. Each comes from a stream named by a seed and a purpose, so a resumed run repeats it."""

import hashlib
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, grid, step_size


def seed_for(*key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7], "big")


class Stream:
    """A private generator on the device of `like`."""

    def __init__(self, like: Tensor, *key: object) -> None:
        self.dtype, self.device = like.dtype, like.device
        self.key = key
        self.generator = torch.Generator("cpu" if like.is_meta else like.device).manual_seed(seed_for(*key))

    def restart(self, part: int) -> None:
        """Jump to a numbered part of the stream, whatever was drawn before."""
        self.generator.manual_seed(seed_for(*self.key, part))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.dtype, device=self.device)

    def integers(self, below: int, *shape: int) -> Tensor:
        return torch.randint(below, shape, generator=self.generator, device=self.device)

    def choices(self, weights: Tensor, count: int) -> Tensor:
        """Indices (count,), drawn with replacement in proportion to `weights` (n,)."""
        return torch.multinomial(weights, count, replacement=True, generator=self.generator)


class Portable(Stream):
    """The same numbers on every device and in every dtype. One more column in one draw changes no other number."""

    def __init__(self, like: Tensor, *key: object) -> None:
        super().__init__(torch.zeros(0, dtype=torch.float32, device="cpu"), *key)
        self.like, self.draws = like, 0

    def normal(self, *shape: int) -> Tensor:
        self.restart(self.draws)
        self.draws += 1
        found = super().normal(*shape[::-1]).T.contiguous() if len(shape) == 2 else super().normal(*shape)
        return found.to(self.like)


class News(NamedTuple):
    """What becomes known during a step."""

    s: Tensor  # (..., k): the factors at its end
    dw: Tensor  # (..., m)
    dw_private: Tensor  # (..., m~)


class Noise(NamedTuple):
    z: Tensor  # (B, d)
    dw: Tensor  # (N, B, m)
    dw_private: Tensor  # (N, B, m~)
    # Only scenarios have these; else they have width 0.
    past: Tensor  # (past + ahead, B, k): the factors before t = 0, then those from T on that may be known ahead
    rows: Tensor  # (N+1, B, k): the factors
    groups: Tensor  # (1, B, 1): paths of one group are not independent
    # Only paths that look into the tails have this.
    weights: Tensor  # (1, B, 1), or (N, B, 1) for each step alone: the likelihood ratio

    @classmethod
    def of(cls, z: Tensor, dw: Tensor, dw_private: Tensor) -> "Noise":
        none = dw[:0, :, :0]
        return cls(z, dw, dw_private, none, none, none, none)

    def weight(self, k: int = 0) -> Tensor:
        """Of each path (B,), or of its step k."""
        return self.weights[k % len(self.weights), :, 0] if self.weights.numel() else self.z.new_ones(len(self.z))

    def labels(self) -> "Noise":
        """Only the groups and weights, which is all that an estimate needs."""
        none = self.dw.new_zeros(0, len(self.z), 0)
        return Noise.of(none.new_zeros(len(self.z), 0), none, none)._replace(groups=self.groups, weights=self.weights)

    def select(self, paths: Tensor | slice) -> "Noise":
        return Noise(self.z[paths], *(v[:, paths] for v in self[1:]))

    def joined(self, *others: "Noise") -> "Noise":
        return Noise(*(torch.cat(parts, int(i > 0)) for i, parts in enumerate(zip(self, *others))))


def draw(problem: Problem, paths: int, stream: Stream) -> Noise:
    root = step_size(problem) ** 0.5
    return Noise.of(
        stream.normal(paths, problem.state_dim),
        stream.normal(problem.steps, paths, problem.common_dim).mul_(root),
        stream.normal(problem.steps, paths, problem.private_dim).mul_(root),
    )


def mirrored(noise: Noise) -> Noise:
    """With each path's opposite after all of them (antithetic variates)."""
    return noise.joined(noise._replace(z=-noise.z, dw=-noise.dw, dw_private=-noise.dw_private))


def path_of(dw: Tensor) -> Tensor:
    """Increments (N, B, m) -> the path as users see it, (B, N+1, m)."""
    return torch.nn.functional.pad(dw.transpose(0, 1).cumsum(1), (0, 0, 1, 0))


def factors_of(problem: Problem, dw: Tensor) -> Tensor:
    """Increments (N, B, m) -> time-major factors (N+1, B, k)."""
    return problem.factors(grid(problem, dw), path_of(dw)).to(dw.dtype).transpose(0, 1).contiguous()
