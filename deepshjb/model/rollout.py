"""The only loop over time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import keep_time
from .dynamics import News
from .noise import Noise
from .view import Model

Act = Callable[[int, Tensor, Tensor, Tensor], Tensor]  # (k, t, x, s) -> a (B, l)
Moves = tuple[Tensor, Tensor]  # keep (N, B, 1), add (N, B, d): X_k becomes keep·X_k + add


class Paths(NamedTuple):
    t: Tensor  # (N, B, 1)
    s: Tensor  # (N+1, B, k)
    x: Tensor  # (N+1, B, d)
    a: Tensor  # (N, B, l)
    dw: Tensor  # (N, B, m)
    dw_private: Tensor  # (N, B, m~)
    past: Tensor  # see `Noise`
    stopped: Tensor  # (N, B, 1): 1 from the step at which a path stops; else of width 0. It is simulated to the end

    @property
    def points(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(t, x, a, s) at the start of each step."""
        return self.t, self.x[:-1], self.a, self.s[:-1]

    @property
    def news(self) -> News:
        return News(self.s[1:], self.dw, self.dw_private)

    def select(self, paths: Tensor | slice) -> "Paths":
        return Paths(*(v[:, paths] for v in self))

    def joined(self, other: "Paths") -> "Paths":
        """As if none stopped."""
        parts = [torch.cat(pair, 1) for pair in zip(self[:-1], other[:-1])]
        return Paths._make([*parts, parts[0][..., :0]])

    def detach(self) -> "Paths":
        return Paths(*(v.detach() for v in self))

    def rewards(self, model: Model) -> Tensor:
        """f dt for each step, then G: (N+1, B)."""
        rewards = torch.cat([model.running_reward(*self.points), model.terminal_reward(self.x[-1], self.s[-1])[None]])
        if not self.stopped.shape[-1]:
            return rewards
        stopped = self.stopped[..., 0]
        stops = stopped.diff(dim=0, prepend=0 * stopped[:1]) > 0
        paid = torch.where(stops, model.stopping_reward(self.t, self.x[:-1], self.s[:-1]), 0)
        return torch.where(torch.cat([stopped, stopped[-1:]]) > 0, torch.cat([paid, 0 * paid[:1]]), rewards)

    @property
    def running(self) -> Tensor:
        """Which steps (N, B) are taken."""
        return self.stopped.sum(-1) == 0

    def complaint(self, model: Model) -> str | None:
        """See `Model.complaint`."""
        return model.complaint(*(v[self.running] if self.stopped.shape[-1] else v for v in self.points))

    def total(self, model: Model) -> Tensor:
        """The reward of each path: (B,), float64."""
        return self.rewards(model).sum(0, dtype=torch.float64)

    def shocks(self, model: Model) -> Tensor:
        """(N, B, d): σ ΔW + σ~ ΔW~."""
        return model.shock(*self.points, self.news)


class Tape(NamedTuple):
    """The states and controls as autograd knows them, one for each step."""

    x: list[Tensor]
    a: list[Tensor]


def rollout(
    model: Model,
    noise: Noise,
    s: Tensor,
    act: Act,
    moves: Moves | None = None,
    tape: Tape | None = None,
    start: Tensor | None = None,
) -> Paths:
    """Simulate with factors s (N+1, B, k). An empty `tape` is filled, so that one can differentiate in each step."""
    x = model.start(noise) if start is None else start
    if tape is not None:
        x = x.detach().requires_grad_()
    states, controls = Tape([], []) if tape is None else tape
    times, factors = model.times(x)[:-1, None].expand(-1, len(x), 1), s.unbind()
    for k, (t, *news) in enumerate(zip(times, factors[1:], noise.dw, noise.dw_private)):
        keep_time()
        if moves is not None:
            x = torch.addcmul(moves[1][k], x, moves[0][k])
        states.append(x)
        controls.append(act(k, t, x, factors[k]))
        x = model.step(t, x, controls[-1], factors[k], News(*news))
    states.append(x)
    return Paths(
        times, s, torch.stack(states), torch.stack(controls), noise.dw, noise.dw_private, noise.past, times[..., :0]
    )


def hold(model: Model, a: Tensor, noise: Noise, s: Tensor | None = None) -> Paths:
    """Paths that keep as near to the control a, (l,) or (B, l), as they may."""
    a, s = a.expand(len(noise.z), -1), model.factors(noise) if s is None else s
    return rollout(model, noise, s, lambda k, t, x, s: model.admit(t, x, a, s))


@torch.no_grad()
def shortfall(model: Model, paths: Paths, p: Tensor) -> tuple[Tensor, Tensor]:
    """For p (N, B, d): (max_a H(a, p) − H(a_k, p)) dt along the paths (N, B), and the argmax's change of b dt."""
    t, x, a, s = paths.points
    best = model.best_control(t, x, p, s)
    move = (model.drift(t, x, best, s) - model.drift(t, x, a, s)) * model.dt
    gain = (move * p).sum(-1) + model.running_reward(t, x, best, s) - model.running_reward(t, x, a, s)
    return gain.clamp(min=0), move
