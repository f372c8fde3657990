"""What a run returns if no method beats it: the user's start, or a constant control."""

from contextlib import suppress

from ..clock import OutOfTime, seconds_left, within
from ..errors import ProblemError, RunError
from ..methods import describer
from ..methods.base import Method
from ..simulation.given import Followed, Valued
from ..simulation.policy import Constant, Policy
from ..simulation.tally import Estimate
from .contest import method_from, unpack_policy
from .start import Run

_PATHS = 1024  # on which the start and the run's own policy are compared, at least


def start_if_better(run: Run, method: Method, policy: Policy, paths: int) -> tuple[Method, Policy, Estimate] | None:
    """The start as a policy of this run's problem, with the method that stores it and its lead, if it has one."""
    validation, start = run.validation, run.validation.start
    if start is None or (found := _as_policy(run, method)) is None:
        return None
    for count in (max(paths, _PATHS), paths):
        with suppress(OutOfTime), within(seconds_left() / 4, strictly=True), within(seconds_left()):
            ours, theirs = (validation.fair_score(v, count) for v in (policy, found[1]))
            lead = theirs.gain_over(ours)
            wins = ours.breaks_limits if ours.breaks_limits != theirs.breaks_limits else not lead.mean <= 0
            return (found[0], theirs.policy, lead) if method.team.agree(wins and theirs.is_finite) else None
    return (*found, Estimate(0.0, float("inf"), 0))  # there was no time to show that the run has caught up


def _as_policy(run: Run, method: Method) -> tuple[Method, Policy] | None:
    checked, start = run.validation.checked, run.validation.start
    assert start is not None
    if start.rule:
        return method, Followed(checked.model, start.rule, checked.initial_control, checked.factors)
    if start.stored is None:  # a neighbour's policy, whose v is that of another problem
        return None
    header, tensors = start.stored
    header = header | {"steps": checked.model.steps}
    tensors = {name: v.to(checked.initial_control.device) for name, v in tensors.items()}
    try:
        owner = method_from(header, checked, run.settings, run.validation)
        return owner, unpack_policy(owner, header, tensors, start.own_rule)
    except (RuntimeError, KeyError, ProblemError, RunError):  # as where only one of the two has a risk measure
        return None


def with_value(method: Method, policy: Policy) -> Policy:
    """A constant or a rule gets its v from one linear BSDE, as the actor's policies do."""
    if not isinstance(policy, Constant | Followed) or policy.model.can_stop or not method.checked.complete:
        return policy
    with suppress(OutOfTime, RuntimeError, ProblemError), within(seconds_left() / 2, strictly=True):
        return Valued(policy.model, policy, describer(method).described(policy))
    return policy
