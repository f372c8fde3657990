"""A step that loses reward is shortened. That takes one more validation, where a new step would take a whole pool."""

import copy

from .comparison import HARMFUL
from .evaluation import Evaluation
from .field.field import Field
from .run import Run
from .state import Iterate, State

_SHARE, _TRIES = 0.4, 2


def retreat(run: Run, state: State, evaluation: Evaluation, new: Iterate) -> tuple[Evaluation, Iterate]:
    """The step to `new`, or a clearly better one on the way there."""
    for _ in range(_TRIES):
        step = new.gain_over(state.current)
        if not (run.step.damped and evaluation.origin and step.mean - step.stderr < -HARMFUL * state.scale):
            break
        field = _between(evaluation.origin, evaluation.field)
        shorter = run.validate(field, run.validation(state.schedule))
        lead = shorter.gain_over(new)
        if not lead.mean > min(lead.stderr, state.scale):  # a few ruined paths inflate the error too
            break
        evaluation, new = evaluation._replace(field=field, step_size=_SHARE * evaluation.step_size, cut=True), shorter
    return evaluation, new


def _between(old: Field, new: Field) -> Field:
    field = copy.deepcopy(new)
    for weight, before in zip(field.parameters(), old.parameters()):
        weight.lerp_(before, 1 - _SHARE)
    return field
