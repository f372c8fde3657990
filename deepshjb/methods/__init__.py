"""The methods, and the choice among them. None imports another."""

from typing import Any

from ..checks import Checked
from ..settings import Settings
from .base import Method
from .networks.method import Networks
from .table.method import Table

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Table, Networks)}  # in the order of preference


def choose(checked: Checked, settings: Settings, seed: int) -> Method:
    """The method that the settings name, or the first that suits the problem."""
    if settings.method != "auto" or settings._needs_networks:
        return METHODS["networks" if settings._needs_networks else settings.method](checked, settings, seed)
    return next(method for kind in METHODS.values() if (method := kind(checked, settings, seed)).suits())


def stored_method(manifest: dict[str, Any], checked: Checked, settings: Settings) -> Method:
    """A run keeps the method that it began with, whichever a new run would choose."""
    return METHODS[manifest.get("method", "networks")](checked, settings, manifest["seed"], manifest)
