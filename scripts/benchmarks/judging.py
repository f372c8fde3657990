"""A policy's regret, at the least cost that its reference allows."""

import torch

from deepshjb.model.noise import Stream
from deepshjb.model.rollout import Paths
from deepshjb.problems._accuracy import reference_for
from deepshjb.problems._reference import in_float64
from deepshjb.simulation.policy import follow
from deepshjb.simulation.tally import Tally

_CHUNK = 4096


def reference_of(problem):
    return problem.reference() if hasattr(problem, "reference") else reference_for(problem)


class Judge:
    """It keeps what the reference and the simple rule earn on its paths, so it can be asked often."""

    def __init__(self, reference, paths):
        self.reference, self.paths, self.known = reference, paths, {}

    def _once(self, key, compute):
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]

    @torch.no_grad()
    def __call__(self, policy):
        """(J* − J) / (J* − J of the simple rule), and J* − J in units of reward."""
        reference, model, lost, stake = self.reference, policy.model, Tally(), Tally()
        for done in range(0, self.paths, _CHUNK):
            noise = model.draw(min(_CHUNK, self.paths - done), Stream(policy.like, "judge", done))
            paths = follow(policy, noise)[0]
            ours, losses = paths.total(model).cpu(), reference.losses(Paths(*(v.cpu().double() for v in paths)))
            if losses is None:
                losses = self._once(("best", done), lambda n=noise: reference.play(n).total(reference.model)) - ours
            lost.add(losses, None, in_float64(noise))
            stake.add(
                ours + losses - self._once(done, lambda n=noise: reference.simple_rule(in_float64(n))),
                None,
                in_float64(noise),
            )
        loss, gain = lost.estimate(), stake.estimate()
        stderr = (loss.stderr**2 + (loss.mean * gain.stderr / gain.mean) ** 2) ** 0.5
        return {"regret": loss.mean / gain.mean, "regret_stderr": stderr / gain.mean, "loss": loss.mean}


def regret(policy, reference, paths):
    return Judge(reference, paths)(policy)
