"""Iterates that have stopped moving are not yet proof of a good policy."""

from statistics import median

from ...certificate.bound import Certificate
from ...simulation.evaluation import Estimate, Tally
from ...simulation.plans import best_plan, plan_rewards
from ...simulation.policy import play
from ..base import ACCEPTABLE, DOUBTFUL, POOR, Verdict
from .critic import next_gain
from .run import Run
from .state import State

_PATHS = 4096  # for a second opinion
_LARGE = 0.1  # of the gain: a loss shown by labels that the field cannot explain
_UNEXPLAINED = 0.4  # of the reward's variance; a rough factor alone leaves less, and a coarse grid 2/N more
_BIGGER = (
    "Raise network.width, network.time_knots or memory.size, use memory=bank or gru, "
    "or give the policy what it lacks as a factor."
)


def judge_run(run: Run, state: State, reward: Estimate, certificate: Certificate | None, *, hurried: bool) -> Verdict:
    schedule, tolerance, estimate = state.schedule, run.settings.tolerance, None
    if hurried and schedule.shortfall > DOUBTFUL:
        return Verdict("max_seconds", "")
    if state.outcome == "diverged":
        remedy = "Raise steps or paths, or lower learning_rate." if run.step.damped else "Use the default solver."
        return Verdict("diverged", f"Improvement steps kept losing reward, or were not finite. {remedy}")
    if run.model.source.finite:
        return Verdict("converged", "More training no longer helps on the validation scenarios.")
    if not (certificate and certificate.is_below(POOR * state.scale)):
        doubt = _better_policy(run, state)
        # The shortfall counts the labels' noise as lost reward, so a small one settles the matter.
        if not doubt and schedule.shortfall > DOUBTFUL:
            estimate = next_gain(state.best.policy, run.checked, run.step, run.settings, _PATHS, run.seed)
            doubt = _poor_fit(run, state, reward, estimate)
        if doubt:
            return Verdict("stalled", doubt, estimate)
    if state.outcome != "converged" and (left := min(sum(schedule.left) / 2, schedule.shortfall)) > ACCEPTABLE:
        message = (
            f"The default budget is spent, and the last rounds still moved the policy by {min(left, 1):.1%} of the "
            "gain. Raise max_iterations, or paths if the reward no longer rises."
        )
        return Verdict("max_iterations", message, estimate)
    if state.outcome != "converged" and schedule.change > tolerance:
        message = (
            f"The policy has settled, but v still changes by {schedule.change:.1e} against tolerance = "
            f"{tolerance:g}; raise paths if you need v itself."
        )
        return Verdict("converged", message, estimate)
    return Verdict("converged", "The value has settled.", estimate)


def _better_policy(run: Run, state: State) -> str | None:
    """In words, an earlier iterate or a simple plan that clearly earns more."""
    if (drop := state.best.gain_over(state.current)).mean > 2 * drop.stderr + POOR * state.scale:
        return (
            f"The iterates settled {drop.mean / state.scale:.0%} below an earlier policy, which is returned. {_BIGGER}"
        )
    rival = best_plan(run.model, run.checked.baseline_control, run.first_paths, 8 if run.checked.jumping else 2)
    lead = plan_rewards(run.model, rival, run.first_paths)[0] - play(state.best.policy, run.first_paths).reward
    if (edge := Tally().add(lead).estimate()).mean > 3 * edge.stderr + DOUBTFUL * state.scale:
        start = "[" + ",".join(f"{v:.6g}" for v in rival.first[0].tolist()) + "]"
        return (
            f"This is a local optimum: holding the control {start} for {int(rival.steps)} steps earns {edge} more. "
            "Try it as initial_control, or replace a jump in the reward by a ramp."
        )
    return None


def _poor_fit(run: Run, state: State, reward: Estimate, step: Certificate) -> str | None:
    """`step` is what an independent field gains."""
    if step.gap > 2 * step.gap_stderr + DOUBTFUL * state.scale:
        share = step.gap / state.scale
        return f"The fit is poor: an independent field finds a step that gains {share:.0%} more. {_BIGGER}"
    # With the other steps, or with heavy tails, the shortfall is mostly noise, so it cannot show a large loss.
    if run.step.acts_on != "gradient" or reward.uncertain:
        return None
    recent = state.history[-3:]
    unexplained = median(record.unexplained for record in recent)
    poor = unexplained > _UNEXPLAINED + 2 / run.model.steps
    if poor and state.schedule.shortfall * median(r.step_size for r in recent) > _LARGE:
        return f"The fit is poor: the BSDE leaves {unexplained:.0%} of the reward's variance unexplained. {_BIGGER}"
    return None
