"""The figures that a run ends with. They come from the user's own model, on paths that no choice has seen."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..certificate.bound import Certificate
from ..checks import Checked
from ..checks.engine import mismatch
from ..checks.resources import most_paths
from ..clock import OutOfTime, seconds_left, within
from ..methods.base import Method
from ..methods.record import Record
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Noise
from ..model.sources import Recorded
from ..simulation.evaluation import complaint_of, evaluate, fresh_noise
from ..simulation.long_run import Settling, settling
from ..simulation.policy import Constant, Policy, play
from ..simulation.tails import Tail, tail_of
from ..simulation.tally import Estimate, Tally
from ..simulation.variates import variate
from .contest import Contest
from .length import settling_of
from .revision import best_start
from .start import Run, with_best_constant
from .stopping import Rules
from .verdict import PRECISION, examined, status_of

_FEWEST, _USUAL, _MOST = 512, 2048, 1_000_000  # paths for the reward: if they are dear, if they are not, and at most
_SHARE, _LEAST_WORK = 0.2, 0.25  # of the run's work, for the reward; and so much in any case
_LONG_POINTS = 2**16  # without an end, one path shows many cycles, so this many steps in all are enough
_SCENARIO_PATHS = 4096
_FOR_A_TAIL = 4  # times the paths, under a risk measure
_CONSTANT_POINTS = 2**17  # for the last search for the best constant control
_OF_A_METHOD = "paths", "fit_steps", "batch_size", "learning_rate"
_ENOUGH = 20  # held-out scenarios; with fewer, the standard error is itself off by over a sixth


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


def conclude(run: Run, contest: Contest, playing: float) -> Result:
    """Against the clock the figures are rougher. Playing the policy once takes about `playing` seconds."""
    method, policy, checked = contest.entries[contest.holder].method, contest.best.policy, run.checked
    rules, source = Rules(run.settings, run.validation.scale(contest.best)), checked.model.source
    if checked.complete:
        with suppress(OutOfTime), within(seconds_left() - 3 * playing, strictly=True), within(seconds_left() * 0.7):
            checked = _with_better_baseline(run)
            contest = examined(replace(run, checked=checked), contest)
            with suppress(OutOfTime), within(seconds_left() / 2, strictly=True):
                policy = _final_policy(method, contest, checked)
    policy, reward, gain, tail, complaint = _measure(method, policy, checked, contest, rules.scale)
    status, message = status_of(contest, rules, reward, gain)
    status, message = ("infeasible", f"On some paths {complaint}") if complaint else (status, message)
    result = Result(
        replace(checked, model=policy.model),
        method,
        policy,
        [*contest.history],
        status,
        message,
        reward,
        None if complaint else contest.certificate,
        gain,
        None,
        tail,
    )
    result.in_torch = policy.model.engine.reason or policy.needs_torch
    result.tried = [entry.summary() for entry in contest.entries if entry.state or entry.ended]
    if source.finite:
        with suppress(OutOfTime), within(seconds_left(), strictly=True):
            seen = fresh_noise(
                policy, run.settings, _scenario_paths(policy) // 2, method.seed, "training", part="train"
            )
            result.training_reward = evaluate(policy, seen)
    unsettled = ["The paths have not settled by their end; the standard error allows for it."] * settling_of(
        contest
    ).moving
    result.message = " ".join([message, *_remarks(result), *unsettled])
    return result


def _scenario_paths(policy: Policy) -> int:
    """The long windows of a problem without an end overlap so much that fewer tell as much."""
    return _SCENARIO_PATHS // (16 if policy.model.forever else 1)


def _without_effect(result: Result) -> list[str]:
    """Of the settings that differ from their defaults."""
    settings, policy, used = result.method.settings, result.policy, result.method.reads(result.policy, result.history)
    used -= {"network.depth"} if settings.network.module else set()
    own = [key for key in settings._changed() if key in _OF_A_METHOD or key.startswith(("network.", "memory."))]
    if any(key.startswith("memory.") for key in own):
        used |= {"memory.kind", "memory.size"} if policy.remembers else set()
        used |= {"memory.kind"} if settings.memory.kind == "none" and not result.checked.markov else set()
    return [key for key in own if key not in used] if result.history else []


def _remarks(result: Result) -> list[str]:
    source, remarks = result.checked.model.source, []
    if not result.checked.complete:
        remarks.append("The time did not suffice to check the problem.")
    if result.policy.is_constant:
        remarks.append("No iterate beat the initial control, so a constant control is returned.")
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
    if model.is_deterministic(checked.initial_control):  # the first search had all there is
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
        noise = method.validation.noise(int(min(_USUAL, max(_FEWEST, _SHARE * contest.work / method.path_work() / 7))))
        ranging = replace(policy, model=at_threshold(policy.model, policy.model.problem.threshold, problem.spread))  # type: ignore[arg-type]
        return replace(policy, model=at_threshold(policy.model, best_start(ranging, noise, 1.5).threshold))
    return policy


def _measure(
    method: Method, policy: Policy, checked: Checked, contest: Contest, scale: float
) -> tuple[Policy, Estimate, Estimate, Tail | None, str | None]:
    """The reward, the gain, any tail, and in words where a limit was broken.

    By default, simulate until the error is a small share of the gain, or the budget is spent. With a risk measure the
    policy and the constant each get their best threshold, which is why the policy is returned too.
    """
    model, asked, problem = policy.model.with_tails(), method.settings.evaluation_paths, policy.model.problem
    each = method.path_work() if contest.history else 1e-5 * model.steps
    affordable = int(max(_SHARE * contest.work, _LEAST_WORK) / each) * (
        _FOR_A_TAIL if isinstance(problem, AtRisk) else 1
    )
    fewest = 2 if model.is_deterministic(policy.like) else min(max(affordable, _FEWEST), _USUAL)
    fewest = min(fewest, max(_FEWEST // 2, _LONG_POINTS // model.steps)) if model.forever else fewest
    paths = asked or (
        2 if fewest == 2 else _scenario_paths(policy) if model.source.finite else min(max(affordable, fewest), _MOST)
    )
    player, constant = replace(policy, model=model), Constant(model, checked.baseline_control, checked.factors)
    rows, labels, running, complaint = list[Tensor](), list[Noise](), Tally(), None
    settled: Settling | None = None
    chunk = 128 if fewest == _FEWEST else _USUAL if seconds_left() == math.inf else max(64, len(contest.best.noise.z))
    chunk = min(chunk, max(fewest, 128)) if model.forever else chunk
    for noise in fresh_noise(player, method.settings, paths, method.seed, "reward", most=chunk):
        before, ours = time.perf_counter(), play(player, noise)
        if model.engine.is_on and not rows and (reason := mismatch(model, ours.paths)):
            model.engine.turn_off(reason)  # the final policy may go where the trial paths did not
            ours = play(player, noise)
        simple = ours if constant.equals(player) else play(constant, noise)
        variates = [variate(v, ours.martingale, noise, model.dt) for v in (ours.reward, ours.reward - simple.reward)]
        parts = [problem.parts(model, v.paths) for v in (ours, simple)] if isinstance(problem, AtRisk) else []
        rows.append(torch.cat([torch.stack([ours.reward, simple.reward, *variates]), *parts]))
        labels.append(noise.labels())
        settled = settled or settling(player, ours, noise)
        so_far, complaint = (
            running.add(ours.reward, variates[0], noise).estimate(),
            complaint or complaint_of(model, ours.paths, noise),
        )
        precise = so_far.paths >= fewest and so_far.stderr <= PRECISION * scale and not so_far.uncertain
        if (precise and not asked and not model.source.finite) or seconds_left() < time.perf_counter() - before:
            break
    table, noise, tail = torch.cat(rows, 1), Noise.joined(*labels), None
    ours_reward, simple_reward, own, relative = table[:4]
    if isinstance(problem, AtRisk):
        our_parts, simple_parts = table[4:].chunk(2)
        ours_reward, shift = problem.at_best_shift(our_parts, noise.weight())
        simple_reward = problem.at_best_shift(simple_parts, noise.weight())[0]
        policy = replace(policy, model=at_threshold(policy.model, problem.threshold, 0.0, float(shift)))
        tail = tail_of(problem.risk, problem.threshold + float(shift), our_parts[1] + problem.threshold, noise)
    reward, gain = (
        Tally().add(*pair, noise).estimate() for pair in ((ours_reward, own), (ours_reward - simple_reward, relative))
    )
    return policy, settled.allowed_for(reward) if settled else reward, gain, tail, complaint
