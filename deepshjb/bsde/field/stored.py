"""A field as named tensors."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ...legacy.format_1 import from_format_1
from ...model import Model
from ...settings import Memory, Settings
from .field import FULL, Field, new_field

_IN_USE, _STEP_STATE = "in_use.", "dials."


def field_tensors(field: Field) -> dict[str, Tensor]:
    step_state = {_STEP_STATE + name: value for name, value in field.step_state.items()}
    return (
        field.state_dict() | step_state | {_IN_USE + name: torch.tensor(name in field.in_use) for name in field.heads}
    )


def field_from(tensors: dict[str, Tensor], model: Model, settings: Settings, like: Tensor) -> Field:
    """The inverse of `field_tensors`."""
    tensors = from_format_1(tensors, settings) if "deep" in tensors else tensors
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
    field.load_state_dict({key: value for key, value in tensors.items() if not key.startswith((_IN_USE, _STEP_STATE))})
    field.step_state = {
        key.removeprefix(_STEP_STATE): v.to(like) for key, v in tensors.items() if key.startswith(_STEP_STATE)
    }
    field.in_use = tuple(name for name in field.heads if tensors[_IN_USE + name])
    field.units.set_elasticity(field.units.elasticity)
    return field
