"""The methods. None imports another."""

from typing import Any

from ..checks import Checked
from ..settings import Settings
from ..simulation.validation import Validation
from .actor.method import Actor
from .base import Method
from .cuts.method import Cuts
from .networks.method import Networks
from .table.hedging_method import Hedging
from .table.method import Table
from .table.stopping_method import Stopping

METHODS: dict[str, type[Method]] = {
    "hedging": Hedging,
    "stopping": Stopping,
    "table": Table,
    "cuts": Cuts,
    "networks": Networks,
    "actor": Actor,
}


def stored_method(stored: dict[str, Any], checked: Checked, settings: Settings, validation: Validation) -> Method:
    """From its `manifest`."""
    key = stored.get("sweep") or stored.get("method", "networks")
    return METHODS[key if checked.model.controls.dim else "stopping"](checked, settings, validation, stored)
