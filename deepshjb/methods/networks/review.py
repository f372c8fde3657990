"""What a round did, and how much is left. Each dearer measure is taken only if it could end the run."""

import math
from dataclasses import replace

from ...simulation.evaluation import Estimate
from .comparison import change, movement
from .evaluation import Evaluation
from .penalty import field_bound
from .policy import FieldPolicy
from .run import Run
from .state import State
from .stopping import NEGLIGIBLE, Round

_QUICK_PATHS, _QUICK_SWEEPS = 64, 16


def review(run: Run, state: State, evaluation: Evaluation) -> Round:
    """Of the round from `state.anchor` to `state.current`, whose last step was `evaluation`."""
    new, old, scale, team = state.current, state.anchor, state.scale or 1.0, run.team
    gain, moved = new.gain_over(old), Estimate(math.inf, 0.0, 0)
    shortfall, matters = evaluation.measures.shortfall, NEGLIGIBLE * scale
    if (
        run.step.damped and gain.mean - 2 * gain.stderr <= matters < shortfall
    ):  # the labels may show only their own noise
        shortfall = min(shortfall, evaluation.double_sample(matters))
    if "hidden" in new.policy.field.in_use and shortfall > matters:  # cheap heads stand still far from the optimum
        moved = movement(new.policy, old.policy, new.outcome[0] + old.outcome[0], run.validation(state.schedule), team)
        if moved.mean <= matters:
            shortfall = min(shortfall, _quick_gap(run, new.policy, len(state.history)))
    behind = state.best.gain_over(new).mean * run.model.source.finite
    one_step = len(state.schedule.errors) == 1
    changed = state.history[-1].change if one_step else change(new, old.policy.field, state.scale, team)
    return Round(_share(gain, scale), _share(moved, scale), shortfall / scale, behind / scale, changed)


def _share(found: Estimate, whole: float) -> Estimate:
    return replace(found, mean=found.mean / whole, stderr=found.stderr / whole)


def _quick_gap(run: Run, policy: FieldPolicy, iteration: int) -> float:
    """A rough certified gap, where one is cheap and can be tight; else infinite."""
    if not (run.checked.concave and run.step.acts_on == "gradient") or run.model.source.finite:
        return math.inf
    found = field_bound(policy, run.checked, run.settings, _QUICK_PATHS, _QUICK_SWEEPS, run.seed, "quick", iteration)
    return float(run.team.follow_first(run.like.new_tensor(found.gap + 2 * found.gap_stderr)))
