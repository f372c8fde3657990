"""A field of run format 1, under the later formats' names."""

import torch
from torch import Tensor

from ..settings import Settings

_HEADS = ("linear", "spline", "dense", "hidden", "quadratic", "products")


def from_format_1(old: dict[str, Tensor], settings: Settings) -> dict[str, Tensor]:
    """Format 1 has flat names, joins two pairs of heads, and tells the heads in use by a flag and by zeros."""
    homes = dict.fromkeys(("linear", "spline"), "heads.") | {"memory": ""}
    homes |= dict.fromkeys(("clock", "readout", "from_state", "from_context", "layers"), "heads.hidden.")
    new = {}
    for key, value in old.items():
        key = key.replace("hidden.", "layers.")
        if not key.startswith(("deep", "dense.", "quadratic.")):
            new[homes.get(key.partition(".")[0], "units.") + key] = value
    # The early head has the 15 pairs of five terms, unless there are fewer terms.
    d, pairs = len(old["x_mean"]), old["quadratic.weight"].shape[2]
    early = min(15, pairs - 2 * d * (1 < d <= 16))
    for first, second, cut in (("dense", "hidden", -settings.network.width), ("quadratic", "products", early)):
        for name, weight in zip((first, second), old[f"{first}.weight"].tensor_split([cut], 2)):
            new |= {f"heads.{name}.weight": weight, f"heads.{name}.basis": old[f"{first}.basis"]}
    large = any(old[f"{name}.weight"].any() for name in ("spline", "dense", "quadratic"))
    in_use = ("linear", "quadratic") if not old["deep"] else _HEADS if large else ("linear", "hidden")
    return new | {f"in_use.{name}": torch.tensor(name in in_use) for name in _HEADS}
