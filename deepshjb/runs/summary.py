"""A finished run's figures: as result.json holds them, and as people read them."""

from typing import Any

from ..solution.solution import Solution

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
        "reward": solution.reward.mean,
        "reward_stderr": solution.reward.stderr,
        "reward_paths": solution.reward.paths,
        "iterations": len(solution.history),
        "seconds": seconds,
    }
    if certificate := solution.certificate:
        name = "gap" if certificate.is_bound else "estimated_gain"
        result |= {name: certificate.gap, f"{name}_stderr": certificate.gap_stderr}
    return result | errors


def errors_text(errors: dict[str, Any]) -> str:
    parts = [f"{label} {errors[key]:.1%}" for key, label in _ERRORS.items() if errors.get(key) is not None]
    if errors.get("regret") is not None:
        parts.insert(0, f"regret {errors['regret']:.3%} ± {errors['regret_stderr']:.3%}")
    return ", ".join(parts)


def summary_rows(solution: Solution, result: dict[str, Any]) -> dict[str, str]:
    """`result` may be empty, for a solution that did not come from the command."""
    took = f" in {result['seconds']:.1f} s" if "seconds" in result else ""
    rows = {
        "status": f"{solution.status}. {solution.message}",
        "reward": solution.reward and f"{solution.reward} on {solution.reward.paths:,} fresh paths",
        "optimality": solution.certificate and str(solution.certificate),
        "true errors": errors_text(result),
        "iterations": f"{len(solution.history)}{took}",
    }
    return {name: text for name, text in rows.items() if text}
