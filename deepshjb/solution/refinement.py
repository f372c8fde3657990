"""The time-step check: the same policy in a model with a finer grid."""

from dataclasses import replace

import torch
from torch import Tensor

from ..errors import ProblemError
from ..model import Model
from ..model.at_risk import AtRisk
from ..model.noise import Noise
from ..model.rollout import Rule, rollout
from ..problem import Problem, placed, risk_of
from ..settings import Settings
from ..simulation.evaluation import fresh_noise
from ..simulation.policy import Policy, play
from ..simulation.tally import Estimate, Tally


@torch.no_grad()
def time_step_bias(policy: Policy, settings: Settings, finer: Problem, paths: int, *key: object) -> Estimate:
    if policy.model.source.is_data:
        raise ProblemError("scenarios have one time step, so there is no finer grid to try")
    if policy.model.forever:
        raise ProblemError("forever: there is no check of the time step. Solve the finer problem, and compare.")
    if policy.model.can_stop:
        raise ProblemError("stopping: a finer grid would add dates to stop at. Solve the finer problem instead.")
    coarse, finer = policy.model.problem, placed(finer, policy.like)
    finer = (
        AtRisk(finer, coarse.threshold, 0.0, coarse.shift) if isinstance(coarse, AtRisk) and risk_of(finer) else finer
    )
    for name in ("horizon", "state_dim", "common_dim", "private_dim"):
        if getattr(finer, name) != getattr(coarse, name):
            raise ProblemError(
                f"{name}: expected {getattr(coarse, name)} on the finer grid, found {getattr(finer, name)}"
            )
    if finer.steps % coarse.steps:
        raise ProblemError(f"steps: expected a multiple of {coarse.steps} on the finer grid, found {finer.steps}")
    tally = Tally()
    model = Model(finer, policy.like).with_tails(policy.model.source.rare)
    for noise in fresh_noise(replace(policy, model=model), settings, paths, "refinement", *key):
        tally.add(_difference(policy, model, noise), None, noise)
    return tally.estimate()


def _difference(policy: Policy, finer: Model, noise: Noise) -> Tensor:
    """The reward on the fine grid less that on the coarse one, for the same Brownian paths: (B,)."""
    steps = policy.model.steps
    ratio = finer.steps // steps
    coarse = play(policy, Noise.of(noise.z, *(dw.unflatten(0, (steps, ratio)).sum(1) for dw in noise[1:3])))
    decide = policy.actor(coarse.context)
    times = policy.model.times(noise.z)
    held = []

    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        # As in use: the policy looks at its own times only, and holds its control in between.
        j, within = divmod(k, ratio)
        if not within:
            held.append(decide(j, times[j].expand_as(t), x, coarse.paths.s[j])[:, : finer.controls.dim])
        return finer.admit(t, x, held[j], s)

    return rollout(finer, noise, finer.factors(noise), Rule.of(act)).total(finer) - coarse.reward
