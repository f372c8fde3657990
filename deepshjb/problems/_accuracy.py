"""True errors of a policy, for problems that have a reference."""

from importlib import import_module
from importlib.util import find_spec

import torch

from ..model.rollout import Paths
from ..problem import Problem, is_forever, stated
from ..settings import Settings
from ..simulation.evaluation import fresh_noise
from ..simulation.policy import Policy, play
from ..simulation.tally import Tally
from ._reference import Reference, in_float64

_MOST_STEPS = 1000  # beyond, a reference costs more than the training


def reference_for(problem: Problem) -> Reference | None:
    """The reference of a gallery problem. A subclass may have changed anything, so it has none.

    Some problems have only their certificate.
    """
    problem = stated(problem)
    home = type(problem).__module__
    if is_forever(problem):
        return None
    if home.rpartition(".")[0] != __package__ or problem.steps > _MOST_STEPS or not find_spec(f"{home}_reference"):
        return None
    return import_module(f"{home}_reference").reference(problem)


@torch.no_grad()
def accuracy(policy: Policy, settings: Settings, reference: Reference, paths: int) -> dict[str, float]:
    """Regret on common random numbers, and relative L² errors along the policy's own paths."""
    model = policy.model
    lost, stake = Tally(), Tally()
    squares: dict[str, torch.Tensor] = {}
    for noise in fresh_noise(policy, settings, paths, "accuracy"):
        ours, theirs = play(policy, noise), reference.play(noise)
        best = theirs.total(reference.model)
        stake.add(best - reference.simple_rule(in_float64(noise)), None, in_float64(noise))
        our_shocks = ours.paths.shocks(model).cpu()
        their_shocks = theirs.shocks(reference.model)

        dw, x, s = (v.cpu().double() for v in (noise.dw, ours.paths.x, ours.paths.s))
        oracle, variate = reference.along(dw), torch.zeros_like(best)
        for k, (t, state, _, factors) in enumerate(zip(*ours.paths.points)):
            said = policy.at(k, t, state, ours.context[k], factors)._asdict()
            truth = oracle(k, x[k], s[k])
            # The reference's own martingale, along both sets of paths, takes most noise out of the regret.
            for sign, point, shock in (
                (1, oracle(k, theirs.x[k], s[k]), their_shocks[k]),
                (-1, truth, our_shocks[k]),
            ):
                for integrand, increment in ((point.gradient, shock), (point.psi, dw[k])):
                    if integrand is not None:
                        variate += sign * (integrand * increment).sum(-1)
            pairs = {name: (said[name], true) for name, true in truth._asdict().items() if true is not None}
            if k == 0 and "value" in pairs:
                pairs["initial_value"] = pairs["value"]
            for name, (found, true) in pairs.items():
                sums = torch.stack([(found.cpu() - true).square().sum(), true.square().sum()])
                squares[name] = squares.get(name, 0) + sums
        known = reference.losses(Paths(*(v.cpu().double() for v in ours.paths)))
        lost.add(best - ours.reward.cpu() if known is None else known, variate * (known is None), in_float64(noise))
    regret, gain = lost.estimate(), stake.estimate()
    errors = {f"{name}_error": float((error / size).sqrt()) for name, (error, size) in squares.items() if size > 0}
    if gain.mean <= 0:
        return errors
    stderr = (regret.stderr**2 + (regret.mean * gain.stderr / gain.mean) ** 2) ** 0.5
    return {"regret": regret.mean / gain.mean, "regret_stderr": stderr / gain.mean, **errors}
