"""A checkpoint of formats 1 to 3, which had one method a run."""

from typing import Any

from torch import Tensor

_PATHS = 256  # on which an old checkpoint's best policy is scored again


def as_contest(header: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """With that method as the only entry. A run that had ended its iterations takes at most one more."""
    state = header | header.get("table", {}) | header.get("cuts", {}) | {"iterations": len(header["history"])}
    entry = {key: header[key] for key in ("method", "threshold") if key in header} | {"state": state}
    kept = {key: value for key, value in tensors.items() if key.startswith("best/")}
    own = {f"entry0/{key}": value for key, value in tensors.items() if key not in kept}
    return header | {"entries": [entry], "best_paths": _PATHS, "outcome": None}, kept | own
