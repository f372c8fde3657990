"""Improvement steps. Each file here holds one subclass of `Improvement`, and is found without being listed."""

from importlib import import_module
from pkgutil import iter_modules

from ....checks import Checked
from ....settings import Settings
from .base import Improvement, Proposal, Residual

__all__ = ["Improvement", "Proposal", "Residual", "choose"]

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def choose(checked: Checked, settings: Settings, name: str | None = None) -> Improvement:
    """The step that suits the problem best, or for a stored run, the one with this name."""
    steps = {kind.name: kind(checked, settings) for kind in Improvement.__subclasses__()}
    return steps[name] if name else max(steps.values(), key=lambda step: step.suitability())
