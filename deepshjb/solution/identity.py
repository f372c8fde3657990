"""A constructor's arguments in a form that a run can keep, so that `load` knows another problem from the run's own.

The fingerprint in the manifest tries the coefficients at some points. It misses what matters only elsewhere.
"""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError
from ..problem import Problem, problem_arguments, scenarios_of

_IN_FULL = 64  # numbers of an array; a larger one is kept as a digest, or beside scenarios is taken for their data


def _digest(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"


def _token(value: Any, has_data: bool) -> Any:
    """None if the value is not compared, as a function or a file's name is not. Texts may be private."""
    if isinstance(value, str):
        return None if has_data or os.path.exists(value) else _digest(value.encode(errors="replace"))
    if is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return [_token(value[key], has_data) for key in sorted(value, key=str)]
    if isinstance(value, Tensor | np.ndarray | Real | list | tuple):
        try:  # in float32, since the solver's copy has its tensors rounded
            numbers = np.asarray(value.detach().cpu() if torch.is_tensor(value) else value, dtype=np.float32).ravel()
        except (TypeError, ValueError):
            return [_token(one, has_data) for one in value] if isinstance(value, list | tuple) else None
        if numbers.size > _IN_FULL:
            return None if has_data else _digest(numbers.tobytes())
        return ", ".join(map(str, numbers + 0.0))
    return "None" if value is None and not has_data else None


def identity_of(problem: Problem) -> dict[str, Any]:
    """An argument counts as an attribute of its name holds it, if there is one. The data are no part of it."""
    has_data = scenarios_of(problem) is not None
    values = {name: getattr(problem, name, value) for name, value in problem_arguments(problem).items()}
    values |= {name: value for name, value in problem_arguments(problem).items() if callable(values[name])}
    return {name: _token(value, has_data) for name, value in values.items() if not (has_data and name == "data")}


def require_identity(stored: dict[str, Any], problem: Problem) -> None:
    """`stored` is the manifest's entry for the problem. Before format 5, it has only arguments that were attributes."""
    plain = {name: _token(v, bool(stored.get("scenarios"))) for name, v in (stored.get("arguments") or {}).items()}
    expected = stored.get("identity", plain)
    for name, found in identity_of(problem).items():
        if found is not None and expected.get(name) not in (None, found):
            raise ProblemError(
                f"the problem does not match the run: expected the argument {name} = {expected[name]!s:.200}, found "
                f"{found!s:.200}. To try the policy in another model, use evaluate(problem=...)."
            )
