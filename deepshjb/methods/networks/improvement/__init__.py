"""Improvement steps: how a field becomes a policy, and what it must learn for that policy to be better."""

from ....checks import Checked
from ....controls import Finite
from ....settings import Settings
from .argmax import Argmax
from .base import Improvement, Residual, Target, is_damped
from .lookahead import Lookahead
from .proximal import Proximal

__all__ = ["Improvement", "Residual", "Target", "choose"]


def choose(checked: Checked, settings: Settings, name: str | None = None) -> Improvement:
    """The step that suits the problem, or for a stored run, the one with this name."""
    if name:
        return {kind.name: kind for kind in (Argmax, Proximal, Lookahead)}[name](checked, settings)
    if is_damped(settings) and checked.smooth_in_control and not isinstance(checked.model.controls, Finite):
        return Proximal(checked, settings)
    return (Argmax if checked.model.is_classical else Lookahead)(checked, settings)
