"""The two ways to state a step. Each splits it into a drift and a shock whose mean is exactly zero."""

from functools import cached_property

import torch
from torch import Tensor

from ..engine import untraced
from ..numerics.ridge import ridge
from ..problem import Problem, outcome, step_size
from .noise import News, Stream
from .sources import Source

_FORECAST_POINTS = 2**19  # simulated once, to learn how the factors answer to ΔW
_MOST_LOADINGS = 128  # features; with more, the factors' volatility is taken not to depend on their level
_RIDGE = 1e-6  # it only keeps the equations regular


class Euler:
    """X + b dt + σ ΔW + σ~ ΔW~."""

    @property
    def pays(self) -> bool:
        """Whether the step itself gives a reward."""
        return False

    def __init__(self, problem: Problem) -> None:
        self.dt = step_size(problem)

    def step(self, problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return torch.add(x + self.shock(problem, t, x, a, s, news), self.drift(problem, t, x, a, s), alpha=self.dt)

    def drift(self, problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return problem.drift(t, x, a, s)

    def shock(self, problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return problem.diffusion(t, x, s, news.dw, news.dw_private)


class Transition(Euler):
    """The problem's own `transition`. Its drift and shock are stand-ins, and take blocks of time (K, B, ...) only.

    They serve control variates and the certificate's penalty, where a poor stand-in costs noise and never bias.
    The next factors are replaced by a forecast plus a linear answer to ΔW. The shock is then the part of the step
    that is odd in the increments, so its mean is zero by symmetry.
    """

    def __init__(self, problem: Problem, source: Source, like: Tensor) -> None:
        super().__init__(problem)
        self.problem, self.source, self.like = problem, source, like

    @cached_property
    @torch.no_grad()
    @untraced()
    def pays(self) -> bool:
        problem, noise = self.problem, self.source.draw(1, Stream(self.like, "pays"), "test")
        s = self.source.factors(noise)
        x = problem.initial_state(noise.z[:, : problem.state_dim]).to(noise.z)
        a = problem.controls.project(x.new_zeros(1, problem.controls.dim))
        news = News(s[1], noise.dw[0], noise.dw_private[0])
        return outcome(problem.transition(x.new_zeros(1, 1), x, a, s[0], news))[1] is not None  # type: ignore[operator]

    def step(self, problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return outcome(problem.transition(t, x, a, s, news))[0]  # type: ignore[operator]

    def drift(self, problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        no_noise = [x.new_zeros(*x.shape[:-1], n) for n in (problem.common_dim, problem.private_dim)]
        after = self.step(problem, t, x, a, s, News(self._forecast(t, s, no_noise[0])[0], *no_noise))
        return (after - x).nan_to_num(0.0, 0.0, 0.0) / self.dt

    def shock(self, problem: Problem, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        mean, surprise = self._forecast(t, s, news.dw)
        up = self.step(problem, t, x, a, s, News(mean + surprise, news.dw, news.dw_private))
        down = self.step(problem, t, x, a, s, News(mean - surprise, -news.dw, -news.dw_private))
        return (up - down).nan_to_num(0.0, 0.0, 0.0) / 2

    def _forecast(self, t: Tensor, s: Tensor, dw: Tensor) -> tuple[Tensor, Tensor]:
        """The next factors' mean, and their surprise, which is linear in dw: each (K, B, k)."""
        k = (t[:, 0, 0] / self.dt).round().long()
        centre, spread, weight = (v[k] for v in self._regression)
        level, moves = self._features((s - centre) / spread, dw)
        return s + level @ weight[:, : level.shape[-1]], moves @ weight[:, level.shape[-1] :]

    def _features(self, s: Tensor, dw: Tensor) -> tuple[Tensor, Tensor]:
        level = torch.nn.functional.pad(s, (1, 0), value=1.0)
        loading = level if level.shape[-1] * dw.shape[-1] <= _MOST_LOADINGS else level[..., :1]
        return level, (loading[..., None] * dw[..., None, :]).flatten(-2) / self.dt**0.5

    @cached_property
    @torch.no_grad()
    @untraced()
    def _regression(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each step: the factors' mean and spread (N, 1, k), and the weights (N, features, k) of their change."""
        paths = min(8192, max(1024, _FORECAST_POINTS // self.problem.steps))
        noise = self.source.draw(paths, Stream(self.like, "news"), "train")
        s, found = self.source.factors(noise).double(), []
        for now, after, dw in zip(s, s[1:], noise.dw.double()):
            centre = now.mean(0, keepdim=True)
            spread = (now - centre).square().mean(0, keepdim=True).sqrt()
            spread = torch.where(spread > 1e-6 * centre.abs(), spread, torch.inf)
            phi = torch.cat(self._features((now - centre) / spread, dw), -1)
            found.append((centre, spread, ridge(phi, after - now, _RIDGE)))
        centres, spreads, weights = (torch.stack(column).to(self.like.dtype) for column in zip(*found))
        return centres, spreads, weights
