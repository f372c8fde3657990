"""Paths under a rule: the one place where a decision and a step make a loop."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine import Input, Loop, Shared, in_torch
from .noise import News, Noise
from .view import Model

Act = Callable[[int, Tensor, Tensor, Tensor], Tensor]  # (k, t, x, s) -> a (B, l)
Moves = tuple[Tensor, Tensor]  # keep (N, B, 1), add (N, B, d): X_k becomes keep·X_k + add. A row for T is optional


class Rule(NamedTuple):
    """A pure decision, `decide(t, x, s, *rows)`, with the inputs whose rows it gets at each step.

    It gives a (B, l). Where the problem can stop, one more column may be 1 to stop.
    """

    decide: Callable[..., Tensor]
    inputs: Sequence[Input] = ()
    key: tuple | None = None  # see `Engine`
    steps: int = 0  # that it serves, if another rule follows
    is_pure: bool = True  # if not, it is called once for each step in turn, in torch

    @classmethod
    def of(cls, act: Act) -> "Rule":
        """For a function that the engine must not trace."""
        steps = itertools.count()
        return cls(lambda t, x, s: act(next(steps), t, x, s), is_pure=False)

    def __call__(self, t: Tensor, x: Tensor, s: Tensor, k: int = 0) -> Tensor:
        """The decision at its k-th step, in torch."""
        arrays = (v.rows if isinstance(v, Shared) else v for v in self.inputs)
        return self.decide(t, x, s, *(v[k % v.shape[0]] for v in arrays))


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
        """What each step earns, then G: (N+1, B)."""
        rewards = torch.cat(
            [model.reward(*self.points, self.news), model.terminal_reward(self.x[-1], self.s[-1])[None]]
        )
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


def news_of(model: Model, noise: Noise | Paths, s: Tensor, steps: slice) -> list[Input]:
    """What each of these steps gets: t (1,), s, and the three parts of its `News`."""
    return [Shared(model.times(s)[:-1][steps]), *(v[steps] for v in (s[:-1], s[1:], noise.dw, noise.dw_private))]


def rollout(
    model: Model,
    noise: Noise,
    s: Tensor,
    rules: Rule | Iterable[Rule],
    moves: Moves | None = None,
    start: Tensor | None = None,
) -> Paths:
    """Simulate with factors s (N+1, B, k), under one rule or under several in turn."""
    x, later = model.start(noise) if start is None else start, list[Tensor]()
    if moves is not None:
        x = torch.addcmul(moves[1][0], x, moves[0][0])
        later = [pad(v[1:], (0, 0, 0, 0, 0, len(s) - len(v)), value=idle) for v, idle in zip(moves, (1, 0))]
    states, decisions, first = list[Tensor](), list[Tensor](), 0
    for rule in [rules] if isinstance(rules, Rule) else rules:
        steps = slice(first, first := first + (rule.steps or len(s) - 1))
        inputs = [*news_of(model, noise, s, steps), *(v[steps] for v in later), *rule.inputs]
        loop = Loop(partial(_step, model, rule.decide, len(later)), inputs, first - steps.start, x)
        key = rule.key and (*model.key, len(later), *rule.key)
        path, decided = model.engine.scan(loop, key) if rule.is_pure else in_torch(loop)
        states.append(path[1:] if states else path)
        decisions.append(decided)
        x = path[-1]
    x, decided = (parts[0] if len(parts) == 1 else torch.cat(parts) for parts in (states, decisions))
    a, stops = decided.tensor_split([model.controls.dim], -1)
    times = model.times(x)[:-1, None].expand(-1, x.shape[1], 1)
    stopped = stops.detach().cummax(0).values if stops.numel() else times[..., :0]
    return Paths(times, s, x, a.contiguous(), noise.dw, noise.dw_private, noise.past, stopped)


def _step(
    model: Model, decide: Callable[..., Tensor], moved: int, x: Tensor, t: Tensor, s: Tensor, *rest: Tensor
) -> tuple[Tensor, Tensor]:
    t, news, move = t.expand(len(x), 1), News(*rest[:3]), rest[3 : 3 + moved]
    decided = decide(t, x, s, *rest[3 + moved :])
    after = model.step(t, x, decided[:, : model.controls.dim], s, news)
    return torch.addcmul(move[1], after, move[0]) if move else after, decided


def towards(model: Model, wanted: Tensor) -> Rule:
    """As near as they may be to the controls (N or 1, B or 1, l)."""
    return Rule(lambda t, x, s, a: model.admit(t, x, a, s), [wanted], ("towards",))


def hold(model: Model, a: Tensor, noise: Noise, s: Tensor | None = None) -> Paths:
    """Paths that keep as near to the control a, (l,) or (B, l), as they may."""
    s = model.factors(noise) if s is None else s
    return rollout(model, noise, s, towards(model, a.expand(1, len(noise.z), -1)))


@torch.no_grad()
def shortfall(model: Model, paths: Paths, p: Tensor) -> tuple[Tensor, Tensor]:
    """For p (N, B, d): (max_a H(a, p) − H(a_k, p)) dt along the paths (N, B), and the argmax's change of b dt."""
    t, x, a, s = paths.points
    best = model.best_control(t, x, p, s)
    move = (model.drift(t, x, best, s) - model.drift(t, x, a, s)) * model.dt
    gain = (move * p).sum(-1) + model.running_reward(t, x, best, s) - model.running_reward(t, x, a, s)
    return gain.clamp(min=0), move
