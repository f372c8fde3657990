"""The last word on a run. Iterates that have stopped moving are not yet proof of a good policy."""

import math
from statistics import median

from ..controls import Finite
from ..problem import has_best_control
from ..simulation.plans import best_plan, plan_rewards
from ..simulation.rollout import play
from ..simulation.table import Table
from ..solution.certificate import Certificate
from ..solution.critic import next_gain
from ..solution.evaluation import Estimate, Tally, fresh_noise
from ..solution.solution import Solution
from .effort import ACCEPTABLE
from .run import Run
from .state import State

_POINTS = 20_000_000  # the most time steps that the final evaluation simulates by default
_PATHS = 4096  # the fewest for the final reward, and for a second opinion
# Shares of the stake:
_PRECISION = 0.003  # the final reward's standard error, well below any loss that matters
_POOR = 0.05  # a policy that loses more is not called converged
_RIVAL = 0.025  # a rival finds only a part of the loss, so it must gain less
_LARGE = 0.1  # a loss shown by labels that the field cannot explain
_UNEXPLAINED = 0.4  # of the reward's variance; a rough factor alone leaves less
_BIGGER = (
    "Raise network.width, network.time_knots or memory.size, use memory=bank or gru, "
    "or give the policy what it lacks as a factor."
)


def conclude(run: Run, state: State) -> Solution:
    solution = run.solution(state.best, state.history)
    solution.reward, complaint = _final_reward(run, state)
    if solution.problem.concave:
        solution.certificate = solution.certify()
    solution.status, solution.message = _judge(run, state, solution)
    if complaint:
        solution.status, solution.message = "infeasible", f"On some paths {complaint}"
    if state.best.policy.is_constant:
        solution.message += " No iterate beat the initial control, so that is the policy returned."
    return solution


def _final_reward(run: Run, state: State) -> tuple[Estimate, str | None]:
    """By default, simulate until the error is a small share of the gain, or the budget is spent.

    Also says whether a limit was broken.
    """
    complaint = None
    policy, problem, asked = state.best.policy, run.checked.problem, run.settings.evaluation_paths
    cost = problem.steps * (1 + (problem.state_dim + policy.field.context_dim) / 50)
    if run.step.acts_on == "gradient" and not (has_best_control(problem) or isinstance(problem.controls, Finite)):
        cost *= 3 if problem.controls.dim == 1 else 30
    paths, tally = asked or max(2048, min(100_000, int(_POINTS * run.boost / cost))), Tally()
    for noise in fresh_noise(policy, run.settings, paths, run.seed, "reward"):
        episode = play(policy, noise)
        reward = tally.add(episode.reward, episode.martingale).estimate()
        complaint = complaint or run.model.complaint(*episode.paths.points)
        if not asked and reward.paths >= _PATHS and reward.stderr <= _PRECISION * state.stake:
            break
    return reward, complaint


def _judge(run: Run, state: State, solution: Solution) -> tuple[str, str]:
    history, settings, outcome = solution.history, run.settings, state.outcome or ""
    assert solution.reward is not None
    if not math.isfinite(solution.reward.mean):
        return (
            "diverged",
            "The reward is not finite on some paths. Keep the state in its domain, or raise steps.",
        )
    if outcome == "stopped":
        return outcome, "A callback stopped the run."
    if outcome == "certified" and solution.certificate and certified(solution.certificate, settings.target_gap):
        return "converged", f"The certified gap is below target_gap = {settings.target_gap:g}."
    if isinstance(state.best.policy.given, Table) and outcome != "max_iterations":
        if min(state.schedule.doubt, state.best.gain_over(state.current).mean / state.stake) <= ACCEPTABLE:
            return (
                "converged",
                "The policy is a table from a survey of all states in reach, and a second search agrees.",
            )
        return "stalled", (
            "The policy is a table from a coarse survey of all states in reach. No smooth policy came near it, so "
            "how far it is from the best is not known. Try network=large, or replace a jump by a ramp."
        )
    if outcome == "diverged":
        remedy = (
            "Raise steps or paths, or lower learning_rate." if run.step.damped else "Use damping and the default loss."
        )
        return outcome, f"Improvement steps kept losing reward, or were not finite. {remedy}"
    if outcome == "max_iterations" or settings.target_gap is not None:
        aim = "the value settled" if settings.target_gap is None else f"the gap reached {settings.target_gap:g}"
        return "max_iterations", f"Ran out of iterations ({len(history)}) before {aim}. Raise max_iterations."
    schedule = state.schedule
    if outcome in ("spent", "stalled") and (left := min(sum(schedule.left) / 2, schedule.shortfall)) > ACCEPTABLE:
        return "max_iterations", (
            f"The default budget is spent, and the last rounds still moved the policy by {min(left, 1):.1%} of the "
            "gain. Raise max_iterations, or paths if the reward no longer rises."
        )
    if outcome in ("spent", "stalled") and schedule.change > settings.tolerance:
        return "stalled", (
            f"The policy has settled, yet the value still changes by {schedule.change:.1e} against "
            f"tolerance = {settings.tolerance:g}. Raise paths, or tolerance if the policy is all you need."
        )
    doubt = _doubt(run, state, solution)
    return ("stalled", doubt) if doubt else ("converged", "The value has settled, and no better policy was found.")


def certified(certificate: Certificate, target: float | None) -> bool:
    return target is not None and certificate.gap + 2 * certificate.gap_stderr <= target


def meets_target(solution: Solution) -> bool:
    """Two sets of paths must agree, so that trying many times does not pick a lucky one."""
    seeds = len(solution.history), 0
    return all(certified(solution.certify(seed=seed), solution.settings.target_gap) for seed in seeds)


def _doubt(run: Run, state: State, solution: Solution) -> str | None:
    """A reason not to believe a settled run, if there is one."""
    stake, policy = state.stake, state.best.policy
    if solution.certificate and certified(solution.certificate, _POOR * stake):
        return None
    if (drop := state.best.gain_over(state.current)).mean > 2 * drop.stderr + _POOR * stake:
        return f"The iterates settled {drop.mean / stake:.0%} below an earlier policy, which is returned. {_BIGGER}"
    rival = best_plan(run.model, run.checked.initial_control, run.first_paths, 8 if run.checked.jumping else 2)
    lead = plan_rewards(run.model, rival, run.first_paths)[0] - play(policy, run.first_paths).reward
    if (edge := Tally().add(lead).estimate()).mean > 3 * edge.stderr + _RIVAL * stake:
        start = "[" + ",".join(f"{v:.6g}" for v in rival.first[0].tolist()) + "]"
        return (
            f"This is a local optimum: holding the control {start} for {int(rival.steps)} steps earns {edge} more. "
            "Try it as initial_control, or replace a jump in the reward by a ramp."
        )
    # The shortfall counts the labels' noise as lost reward, so a small one settles the matter.
    if state.schedule.shortfall <= _RIVAL:
        return None
    solution.certificate = solution.certificate or solution.certify(_PATHS)
    step = solution.certificate
    if step.is_bound:
        step = next_gain(policy, run.checked, run.step, run.settings, _PATHS, run.seed)
    if step.gap > 2 * step.gap_stderr + _RIVAL * stake:
        return f"The fit is poor: an independent field finds a step that gains {step.gap / stake:.0%} more. {_BIGGER}"
    recent = solution.history[-3:]
    unexplained = median(record.unexplained for record in recent)
    if unexplained > _UNEXPLAINED and state.schedule.shortfall * median(r.step_size for r in recent) > _LARGE:
        return f"The fit is poor: the BSDE leaves {unexplained:.0%} of the reward's variance unexplained. {_BIGGER}"
    return None
