"""What a run ends with: its policy, its figures, and what is said of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from ..certificate.bound import Certificate
from ..checks import Checked
from ..checks.duration import duration_of
from ..checks.resources import most_paths
from ..clock import OutOfTime, seconds_left, within
from ..errors import ProblemError, RunError
from ..methods import describer
from ..methods.base import Method, Record
from ..model.at_risk import AtRisk, at_threshold, users_problem
from ..model.noise import Noise, Stream
from ..model.rollout import hold
from ..model.sources import Part, Recorded
from ..simulation.evaluation import evaluate, fresh_noise
from ..simulation.given import Followed, Valued
from ..simulation.policy import Constant, Policy
from ..simulation.settling import Settling, settling
from ..simulation.tails import Tail
from ..simulation.tally import Estimate
from .contest import Contest, method_from, unpack_policy
from .measurement import FEWEST, SHARE, USUAL, measured, scenario_paths
from .revision import best_start
from .start import Run, with_best_constant
from .stopping import Rules
from .verdict import examined, start_kept, status_of, unsettled

_CONSTANT_POINTS, _LONG_PATHS = 2**17, 16  # for the last search for the best constant control
_OF_A_METHOD = "paths", "fit_steps", "batch_size", "learning_rate"
_ENOUGH = 20  # held-out scenarios; with fewer, the standard error is itself off by over a sixth
_PATHS = 1024  # on which the start and the run's own policy are compared, at least


@dataclass(eq=False)
class Result:
    """What a `Solution` is made of."""

    checked: Checked
    method: Method
    policy: Policy
    history: list[Record]
    status: str
    message: str
    reward: Estimate
    certificate: Certificate | None
    gain: Estimate
    training_reward: Estimate | None = None
    tail: Tail | None = None
    tried: list[str] = field(default_factory=list)
    in_torch: str | None = None  # why the run, or a part of it, was not on the engine
    needed_steps: int = 0  # of the paths that the policy was chosen on


def conclude(run: Run, contest: Contest, playing: float) -> tuple[Result, Settling]:
    """Against the clock the figures are rougher. Playing the policy once takes about `playing` seconds."""
    method, policy, checked = contest.entries[contest.holder].method, contest.best.policy, run.checked
    rules, source = Rules(run.settings, run.validation.scale(contest.best)), checked.model.source
    if checked.complete:
        with suppress(OutOfTime), within(seconds_left() - 3 * playing, strictly=True), within(seconds_left() * 0.7):
            checked = _with_better_baseline(run)
            contest = examined(replace(run, checked=checked), contest)
            with suppress(OutOfTime), within(seconds_left() / 2, strictly=True):
                policy = _final_policy(method, contest, checked)
    if kept := start_if_better(replace(run, checked=checked), method, policy, len(contest.best.noise.z)):
        method, policy, _ = kept
    (policy, reward, gain, tail, complaint), settled, _, hurried = measured(
        method, policy, checked, contest, rules.scale
    )
    status, message = status_of(contest, rules, reward, gain)
    if kept:
        status, message = start_kept(status, message, kept[2], rules)
    if settled.moving or hurried:
        status, message = unsettled(status, message, settled.moving, reward.steps, hurried=hurried)
    status, message = ("infeasible", f"On some paths {complaint}") if complaint else (status, message)
    method, policy = method.on_short_paths(policy)
    policy = with_value(method, policy)
    certificate = None if complaint else contest.certificate
    result = Result(
        replace(checked, model=policy.model),
        method,
        policy,
        [*contest.history],
        status,
        message,
        reward,
        certificate,
        gain,
    )
    result.tail, result.in_torch = tail, policy.model.engine.reason or policy.needs_torch
    winner = "the start" if kept else "the best constant control" if policy.is_constant else None
    result.tried = [
        entry.summary(winner or (None if i == contest.holder else "the best"))
        for i, entry in enumerate(contest.entries)
        if entry.state or entry.ended
    ]
    result.needed_steps = checked.model.steps
    if source.is_data:
        with suppress(OutOfTime), within(seconds_left(), strictly=True):
            seen = partial(_fresh, method, "training", "train")
            result.training_reward = evaluate(policy, seen, scenario_paths(policy) // 2, method.point_work)
    result.message = " ".join([message, *_remarks(result)])
    return result, settled


def _fresh(method: Method, purpose: str, part: Part, policy: Policy, paths: int) -> Iterator[Noise]:
    return fresh_noise(policy, method.settings, paths, method.seed, purpose, part=part)


def _without_effect(result: Result) -> list[str]:
    """Of the settings that differ from their defaults."""
    settings = result.method.settings
    policy = result.policy
    used = result.method.reads(result.policy, result.history)
    used -= {"network.depth"} if settings.network.module else set()
    own = [key for key in settings._changed() if key in _OF_A_METHOD or key.startswith(("network.", "memory."))]
    if any(key.startswith("memory.") for key in own):
        used |= {"memory.kind", "memory.size"} if policy.remembers else set()
        used |= {"memory.kind"} if settings.memory.kind == "none" and not result.checked.markov else set()
    return [key for key in own if key not in used] if result.history else []


def _why_no_bound(result: Result) -> list[str]:
    """Of a problem that is declared concave."""
    checked, reason = result.checked, "the time did not suffice for one, which certify() can make up for"
    if "has no bound" in result.message or (result.certificate and result.certificate.withdrawn):
        return []
    if checked.model.forever:
        reason = "the problem has no end"
    elif isinstance(checked.problem, AtRisk):
        reason = "it would hold for only one threshold of the risk measure"
    elif checked.model.can_stop:
        reason = "the choice to stop is not concave"
    elif checked.complete and not checked.has_bound:
        reason = "the running reward is not concave in the control, and there is no best_control"
    elif result.status in ("infeasible", "diverged"):
        reason = "it needs a policy that keeps the limits and has a finite reward"
    return [f"There is no bound, since {reason}."]


def _remarks(result: Result) -> list[str]:
    source, remarks = result.checked.model.source, []
    if not result.checked.complete:
        remarks.append("The time did not suffice to check the problem.")
    if result.policy.is_constant:
        remarks.append("No iterate beat the initial control, so a constant control is returned.")
    if users_problem(result.checked.problem).concave and not (result.certificate and result.certificate.is_bound):
        remarks += _why_no_bound(result)
    if result.certificate and result.certificate.withdrawn:
        remarks.append(f"The bound is withdrawn: {result.certificate.withdrawn}.")
    if isinstance(source, Recorded) and (count := source.independent("test")) < _ENOUGH:
        remarks.append(
            f"There is too little data for a firm figure: the held-out part has only {count} independent scenarios."
        )
    if idle := _without_effect(result):
        remarks.append(f"These settings had no effect on this policy: {', '.join(idle)}.")
    if result.tail and result.tail.worst.uncertain:
        remarks.append("The tail has too few paths for a firm figure. Raise evaluation_paths.")
    if result.reward.uncertain:
        remarks.append("A few paths carry the reward's mean, so it is less certain than its standard error says.")
    return remarks


def _with_better_baseline(run: Run) -> Checked:
    """The search at the start had few paths. A constant that is not the best would flatter the gain."""
    checked, model = run.checked, run.checked.model
    if run.validation.neighbour:
        return checked
    if model.forever and not model.is_long and not model.source.is_data and not model.can_stop:
        steps = min(
            duration_of(model, checked.states).full, _CONSTANT_POINTS // 4 // (model.state_dim + model.controls.dim)
        )
        if (longer := checked.lasting(model.whole_cycles(steps))).model.steps > model.steps:
            noise = longer.model.draw(_LONG_PATHS, Stream(checked.states, "constant"))
            if settling(longer.model, hold(longer.model, checked.baseline_control, noise), noise).moving:
                with within(seconds_left() / 4, strictly=True):  # such as an order that piles up stock, slowly
                    return replace(with_best_constant(longer, _LONG_PATHS, "yardstick"), model=model)
    if model.is_long or model.is_deterministic(checked.initial_control):  # the first search had all there is
        return checked
    points = _CONSTANT_POINTS // (8 if model.limits and model.limits.shared != () else 1)
    most = most_paths(checked.problem, run.settings, checked.initial_control, checked.factors)
    paths = max(
        32, min(points // (model.steps * max(model.state_dim, 2)) * (1 + isinstance(model.problem, AtRisk)), 4096, most)
    )
    with within(seconds_left() / 4, strictly=True):
        return with_best_constant(checked, paths, run.validation.seed, "yardstick")


def _final_policy(method: Method, contest: Contest, checked: Checked) -> Policy:
    """The best one, from its best threshold if there is a risk measure; or the better constant, if it is one."""
    policy, problem = contest.best.policy, method.model.problem
    if isinstance(policy, Constant):
        return replace(policy, control=checked.baseline_control) if method.settings.initial_control is None else policy
    if isinstance(problem, AtRisk) and problem.spread and not policy.is_constant:
        noise = method.validation.noise(int(min(USUAL, max(FEWEST, SHARE * contest.work / method.path_work() / 7))))
        ranging = replace(policy, model=at_threshold(policy.model, policy.model.problem.threshold, problem.spread))  # type: ignore[arg-type]
        return replace(policy, model=at_threshold(policy.model, best_start(ranging, noise, 1.5).threshold))
    return policy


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
