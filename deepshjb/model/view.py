"""What the simulation, the labels, the certificate and the queries know of a problem."""

import copy
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, grid, hamiltonian, step_size
from .argmax import best_control
from .noise import Noise, Stream, draw, path_of
from .smoothing import smoothed


class News(NamedTuple):
    """What becomes known during a step."""

    s: Tensor  # (..., k): the factors at its end
    dw: Tensor  # (..., m)
    dw_private: Tensor  # (..., m~)


class Model:
    """Arrays may have any leading axes: t (..., 1), x and p (..., d), a (..., l), s (..., k)."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.controls = problem, problem.controls
        self.steps, self.dt = problem.steps, step_size(problem)
        self.state_dim, self.common_dim, self.private_dim = problem.state_dim, problem.common_dim, problem.private_dim

    def smoothed(self, jumping: Collection[str], x_unit: Tensor) -> "Model":
        """The same model, but the named methods report a secant as their slope in x."""
        twin = copy.copy(self)
        twin.problem = smoothed(self.problem, jumping, x_unit)
        return twin

    # Paths

    def times(self, like: Tensor) -> Tensor:
        """(N+1, 1)"""
        return grid(self.problem, like)

    def draw(self, paths: int, stream: Stream) -> Noise:
        return draw(self.problem, paths, stream)

    def factors(self, noise: Noise) -> Tensor:
        """(N+1, B, k)"""
        dw = noise.dw
        return self.problem.factors(self.times(dw), path_of(dw)).to(dw.dtype).transpose(0, 1).contiguous()

    def start(self, noise: Noise) -> Tensor:
        """X_0: (B, d)."""
        return self.problem.initial_state(noise.z).to(noise.z.dtype)

    # The step

    def step(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        """The next state."""
        return torch.add(x + self.shock(t, x, a, s, news), self.problem.drift(t, x, a, s), alpha=self.dt).to(x.dtype)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """b: the state's speed in a step without surprises."""
        return self.problem.drift(t, x, a, s)

    def shock(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        """What the increments add to the step. Its mean is zero, given all that is known before."""
        return self.problem.diffusion(t, x, s, news.dw, news.dw_private).to(x.dtype)

    # Rewards

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """f dt: (...)."""
        return (self.problem.running_reward(t, x, a, s) * self.dt).to(x.dtype)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        """G: (...)."""
        return self.problem.terminal_reward(x, s).to(x.dtype)

    def hamiltonian(self, t: Tensor, x: Tensor, a: Tensor, p: Tensor, s: Tensor) -> Tensor:
        """H = b·p + f: (...)."""
        return hamiltonian(self.problem, t, x, a, p, s)

    # Admissible controls

    def admit(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """The admissible control nearest to a."""
        return self.controls.project(a)

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        """The admissible control that maximises H."""
        return best_control(self.problem, t, x, p, s)
