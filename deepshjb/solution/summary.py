"""A finished run's figures: as result.json holds them, and as people read them."""

from html import escape
from typing import Any

from ..errors import show
from ..problem import risk_of
from ..simulation.long_run import span_of
from .solution import Solution, constants_of, policy_of, why_in_torch

_ERRORS = {
    "control_error": "control",
    "value_error": "v",
    "initial_value_error": "v(0)",
    "gradient_error": "grad v",
    "psi_error": "psi",
}


def result_of(solution: Solution, seconds: float, errors: dict[str, float]) -> dict[str, Any]:
    assert solution.reward is not None
    result = {
        "status": solution.status,
        "message": solution.message,
        "method": solution.method,
        "engine": solution.engine,
        "tried": solution.tried,
        "reward": solution.reward.mean,
        "reward_stderr": solution.reward.stderr,
        "reward_paths": solution.reward.paths,
        "reward_steps": solution.reward.steps or None,
        "reward_uncertain": solution.reward.uncertain,
        "iterations": len(solution.history),
        "seconds": seconds,
    }
    if certificate := solution.certificate:
        name = "gap" if certificate.is_bound else "estimated_gain"
        result |= {name: certificate.gap, f"{name}_stderr": certificate.gap_stderr}
    if trained := solution.training_reward:
        result |= {"training_reward": trained.mean, "training_reward_stderr": trained.stderr}
    if tail := solution.tail:
        result |= {"threshold": tail.threshold, "mean": tail.mean.mean, "mean_stderr": tail.mean.stderr}
        result |= {"tail": tail.worst.mean, "tail_stderr": tail.worst.stderr, "tail_share": tail.share}
    if solution.gain:
        result |= {"gain": solution.gain.mean, "gain_stderr": solution.gain.stderr}
        result["best_constant"] = constants_of(solution)[1].tolist()
    if (share := gap_share(solution)) is not None:
        result["gap_share" if "gap" in result else "estimated_gain_share"] = share
    return result | errors


def gap_share(solution: Solution) -> float | None:
    """The certificate's figure, as a share of the gain over the best constant control."""
    gain, certificate = solution.gain, solution.certificate
    return certificate.gap / gain.mean if certificate and gain and gain.mean > 2 * gain.stderr else None


def errors_text(errors: dict[str, Any]) -> str:
    parts = [f"{label} {errors[key]:.1%}" for key, label in _ERRORS.items() if errors.get(key) is not None]
    if errors.get("regret") is not None:
        parts.insert(0, f"regret {errors['regret']:.3%} ± {errors['regret_stderr']:.3%}")
    return ", ".join(parts)


def summary_rows(solution: Solution, result: dict[str, Any]) -> dict[str, str]:
    """`result` may be empty, for a solution that did not come from the command."""
    took = f" in {result['seconds']:.1f} s" if "seconds" in result else ""
    trained, model = solution.training_reward, policy_of(solution).model
    steps = solution.reward.steps if solution.reward else 0
    seen = ("fresh paths" if trained is None else "runs of held-out scenarios") + span_of(model, steps)
    seen += "" if trained is None else f"; {trained} on the training ones"
    found = gap_share(solution)
    tail = solution.tail
    constant = constants_of(solution)[1]
    simple = f"the best constant control, {show(constant)}" if len(constant) else "never stopping"
    share = "" if found is None else f" ({found:.{1 if found > 0.01 else 3}%} of the gain)"
    rows = {
        "status": f"{solution.status}. {solution.message}",
        "reward": solution.reward and f"{solution.reward} on {solution.reward.paths:,} {seen}",
        "risk": tail
        and f"the reward is {risk_of(solution.problem)}; mean {tail.mean}, worst {tail.share:.3g} {tail.worst}",
        "gain": solution.gain and f"{solution.gain} over {simple}",
        "optimality": solution.certificate and f"{solution.certificate}{share}",
        "true errors": errors_text(result),
        "iterations": f"{len(solution.history)}{took}, with method={solution.method}",
        "engine": f"torch: {why}" if (why := why_in_torch(solution)) else "native",
        "tried": "; ".join(solution.tried),
    }
    return {name: text for name, text in rows.items() if text}


def summary_table(solution: Solution, result: dict[str, Any]) -> str:
    """The same as HTML."""
    rows = summary_rows(solution, result).items()
    cell = 'style="text-align: left"'
    return "<table>" + "".join(f"<tr><th {cell}>{k}</th><td {cell}>{escape(v)}</td></tr>" for k, v in rows) + "</table>"
