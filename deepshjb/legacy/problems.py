"""Problems that earlier releases read otherwise."""

from typing import Any

from ..problem import Problem, has_constraints, takes


def ignores_constraints(manifest: dict[str, Any], problem: Problem) -> bool:
    """Format 1 gave a method of that name no meaning. Up to format 4, it had one only with four arguments."""
    passed_over = manifest["format"] == 1 or (manifest["format"] <= 4 and not takes(problem, "constraints", 4))
    return has_constraints(problem) and (passed_over or manifest["problem"].get("ignores_constraints", False))
