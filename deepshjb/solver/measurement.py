"""The final policy's reward and gain. They come from the user's own model, on paths that no choice has seen."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import Checked
from ..checks.engine import mismatch
from ..clock import seconds_left
from ..methods.base import Method
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Noise
from ..simulation.evaluation import complaint_of, fresh_noise
from ..simulation.long_run import PATHS, WINDOWS, LongRun, goes_round, over_the_long_run, with_error_of_data
from ..simulation.policy import Constant, Policy, play
from ..simulation.settling import Settling, settling, settling_of
from ..simulation.tails import Tail, tail_of
from ..simulation.tally import Estimate, Tally
from ..simulation.variates import variate
from .contest import Contest
from .verdict import PRECISION

FEWEST, USUAL, _MOST = 512, 2048, 1_000_000  # paths for the reward: if they are expensive, if they are not, and at most
SHARE, _LEAST_WORK = 0.2, 0.25  # of the run's work, for the reward; and so much in any case
_LONG_WORK, _LONG_POINTS = 4.5, 2**14  # without an end: so much work, and so many steps times paths, in any case
_SCENARIO_PATHS = 4096  # runs of the held-out scenarios, if private noise makes them differ
_CONSTANT_WORK = 5e-7  # of one step of one path under a constant control
_FOR_A_TAIL = 4  # times the paths, under a risk measure


class Figures(NamedTuple):
    policy: Policy  # with a risk measure, at its best threshold
    reward: Estimate
    gain: Estimate
    tail: Tail | None
    complaint: str | None  # in words, where a limit was broken


def scenario_paths(policy: Policy) -> int:
    return WINDOWS if policy.model.forever else _SCENARIO_PATHS


def measured(method: Method, policy: Policy, checked: Checked, contest: Contest, scale: float) -> LongRun[Figures]:
    """By default, simulate until the error is a small share of the gain, or the budget is spent."""
    model, asked = policy.model, method.settings.evaluation_paths
    chunk = USUAL if seconds_left() == math.inf else max(64, len(contest.best.noise.z))
    measure = partial(_measure, method, checked, 0.0 if asked or model.source.is_data else PRECISION * scale)
    if model.forever:
        return _in_the_long_run(method, policy, checked, contest.work, partial(measure, min(chunk, FEWEST), PATHS))
    each = method.path_work() if contest.history else 1e-5 * model.steps
    affordable = int(max(SHARE * contest.work, _LEAST_WORK) / each)
    affordable *= _FOR_A_TAIL if isinstance(model.problem, AtRisk) else 1
    fewest = 2 if model.is_deterministic(policy.like) else min(max(affordable, FEWEST), USUAL)
    usual = _SCENARIO_PATHS if model.source.is_data else min(max(affordable, fewest), _MOST)
    paths = asked or (2 if fewest == 2 else usual)
    return LongRun(*measure(128 if fewest == FEWEST else chunk, fewest, policy, paths), 0)


def _in_the_long_run(
    method: Method, policy: Policy, checked: Checked, work: float, measure: partial[tuple[Figures, Settling]]
) -> LongRun[Figures]:
    model = policy.model
    asked = method.settings.evaluation_paths
    each = method.point_work if work else 1e-5
    each = min(each, _CONSTANT_WORK) if policy.is_constant and not model.limits else each
    least = 2 * _LEAST_WORK if method.validation.neighbour else _LONG_WORK
    points = asked * model.first_steps if asked else max(max(SHARE * work, least) / each, _LONG_POINTS)
    points = min(points, WINDOWS * model.first_steps) if model.source.is_data and not asked else points
    run = over_the_long_run(policy, measure, points, each, least=model.steps)
    reward, gain = (replace(v, steps=run.steps) for v in run.found[1:3])
    if run.steps < model.steps:  # the time ran out, on paths that are known to be too short
        reward, gain = (Settling(abs(reward.mean)).allowed_for(v) for v in (reward, gain))
    if goes_round(model, run.steps):
        windows = measure(replace(policy, model=model.short), WINDOWS, settles=False)[0]
        reward, gain = map(with_error_of_data, (reward, gain), windows[1:3])
    return run._replace(found=run.found._replace(policy=policy, reward=reward, gain=gain))


def _measure(
    method: Method,
    checked: Checked,
    enough: float,
    chunk: int,
    fewest: int,
    policy: Policy,
    paths: int,
    *,
    settles: bool = True,
) -> tuple[Figures, Settling]:
    """On so many `paths`, or from the `fewest` on until the standard error is small `enough`.

    With a risk measure, the policy and the constant each get their best threshold.
    """
    model, problem = policy.model.with_tails(not policy.model.is_long), policy.model.problem
    player = replace(policy, model=model)
    constant = Constant(model, checked.baseline_control, checked.factors)
    rows, labels, running, complaint = list[Tensor](), list[Noise](), Tally(), None
    settled = simple_settled = Settling()
    for noise in fresh_noise(player, method.settings, paths, method.seed, "reward", most=chunk):
        before, ours = time.perf_counter(), play(player, noise)
        if model.engine.is_on and not rows and (reason := mismatch(model, ours.paths)):
            model.engine.turn_off(reason)  # the final policy may go where the trial paths did not
            ours = play(player, noise)
        simple = ours if constant.equals(player) else play(constant, noise)
        if settles and not rows:
            settled = settling_of(player, ours, noise)
            simple_settled = settled if simple is ours else settling(model, simple.paths, noise)
        variates = [variate(v, ours.martingale, noise, model.dt) for v in (ours.reward, ours.reward - simple.reward)]
        parts = [problem.parts(model, v.paths) for v in (ours, simple)] if isinstance(problem, AtRisk) else []
        rows.append(torch.cat([torch.stack([ours.reward, simple.reward, *variates]), *parts]))
        labels.append(noise.labels())
        so_far = running.add(ours.reward, variates[0], noise).estimate()
        complaint = complaint or complaint_of(model, ours.paths, noise)
        precise = so_far.paths >= fewest and so_far.stderr <= enough and not so_far.uncertain
        if (precise and enough) or seconds_left() < time.perf_counter() - before:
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
        settled.allowed_for(Tally().add(*pair, noise).estimate())
        for pair in ((ours_reward, own), (ours_reward - simple_reward, relative))
    )
    return Figures(policy, reward, simple_settled.allowed_for(gain), tail, complaint), settled
