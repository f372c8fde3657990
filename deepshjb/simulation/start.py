"""A policy that a run starts from: another solution's, or a user's rule."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model import Model
from ..model.at_risk import plain_problem
from ..model.noise import Noise
from ..model.rollout import Paths, rollout
from .agents import Agent
from .policy import Policy


@dataclass(frozen=True)
class Start:
    agent: Agent
    policy: Policy | None = None  # if it is a solution's
    method: str | None = None
    steps: int = 0  # of gradient descent, that it has had

    @torch.no_grad()
    def paths(self, model: Model, noise: Noise) -> Paths:
        """In the run's own model, which may have the state of a risk measure."""
        plain, factors, stops = (
            Model(plain_problem(model.problem), noise.z, source=model.source),
            model.factors(noise),
            [],
        )
        decide = self.agent(plain, noise, factors)

        def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
            a, stop = decide(k, t, x[:, : plain.state_dim], s)
            stops.append(stop & (model.stopping_reward(t, x, s) > -torch.inf) if model.can_stop else stop)
            return model.admit(t, x, a, s)

        paths = rollout(model, noise, factors, act)
        stopped = torch.stack(stops).cummax(0).values[..., None].to(paths.x.dtype)
        return paths._replace(stopped=stopped) if model.can_stop else paths
