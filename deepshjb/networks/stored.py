"""A field as named tensors, in every released run format."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..model import Model
from ..settings import Memory, Settings
from .field import EARLY, FULL, LEAN, Field, new_field

_IN_USE, _DIALS = "in_use.", "dials."


def field_tensors(field: Field) -> dict[str, Tensor]:
    dials = {_DIALS + name: value for name, value in field.dials.items()}
    return field.state_dict() | dials | {_IN_USE + name: torch.tensor(name in field.in_use) for name in field.heads}


def field_from(tensors: dict[str, Tensor], model: Model, settings: Settings, like: Tensor) -> Field:
    """The inverse of `field_tensors`."""
    tensors = _from_format_1(tensors, settings) if "deep" in tensors else tensors
    if not any(key.startswith("memory.") for key in tensors):  # the solver found no use for one
        settings = replace(settings, memory=Memory(kind="none"))
    skewed = tuple(tensors["outlook.skewed"].tolist()) if "outlook.skewed" in tensors else ()
    choices = len(tensors["units.out_scale"]) - model.state_dim - model.common_dim - 1
    field = new_field(model, len(tensors["units.s_mean"]), choices, settings, like, 0, skewed)
    field.units.axes = tensors["units.axes"].to(like) if "units.axes" in tensors else None
    for name in FULL:  # the number of knots is the stored one, whatever is chosen today
        head, knots = field.head(name), len(tensors[f"heads.{name}.weight"])
        head.basis = like.new_zeros(model.steps, knots)
        head.weight = nn.Parameter(like.new_zeros(knots, *head.weight.shape[1:]), requires_grad=False)
    field.load_state_dict({key: value for key, value in tensors.items() if not key.startswith((_IN_USE, _DIALS))})
    field.dials = {key.removeprefix(_DIALS): v.to(like) for key, v in tensors.items() if key.startswith(_DIALS)}
    field.in_use = tuple(name for name in field.heads if tensors[_IN_USE + name])
    field.units.set_elasticity(field.units.elasticity)
    return field


def _from_format_1(old: dict[str, Tensor], settings: Settings) -> dict[str, Tensor]:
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
    in_use = EARLY if not old["deep"] else FULL if large else LEAN
    return new | {_IN_USE + name: torch.tensor(name in in_use) for name in FULL}
