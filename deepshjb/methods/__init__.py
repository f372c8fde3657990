"""The methods. None imports another."""

from dataclasses import replace
from typing import Any

from ..checks import Checked
from ..settings import Memory, Network, Settings
from ..simulation.validation import Validation
from .actor.endless import EndlessActor
from .actor.method import Actor
from .base import Method
from .cuts.endless import EndlessCuts
from .cuts.method import Cuts
from .networks.method import Networks
from .stored_hedge import StoredHedge
from .table.endless import EndlessTable
from .table.method import Table
from .table.stopping.endless import EndlessStopping
from .table.stopping.method import Stopping

METHODS: dict[str, type[Method]] = {
    "stopping": Stopping,
    "table": Table,
    "cuts": Cuts,
    "networks": Networks,
    "actor": Actor,
    "hedging": StoredHedge,
}
_ENDLESS: dict[str, type[Method]] = {
    "stopping": EndlessStopping,
    "table": EndlessTable,
    "cuts": EndlessCuts,
    "actor": EndlessActor,
}


def methods_for(checked: Checked) -> dict[str, type[Method]]:
    return _ENDLESS if checked.model.forever else METHODS


def stored_method(stored: dict[str, Any], checked: Checked, settings: Settings, validation: Validation) -> Method:
    """From its `manifest`. That has `sizes` if the policy comes from a run with other settings."""
    key = stored.get("sweep") or stored.get("method", "networks")
    sizes = stored.get("sizes")
    if sizes:
        network = Network(**sizes["network"] | {"module": sizes["network"]["module"] and settings.network.module})
        settings = replace(settings, network=network, memory=Memory(**sizes["memory"]))
    method = methods_for(checked)[key if checked.model.controls.dim else "stopping"](
        checked, settings, validation, stored
    )
    method.sizes = sizes
    return method


def describer(method: Method) -> Actor:
    """For the value of a policy that reads only (t, x, s), in the same run."""
    settings = replace(method.settings, network=Network(), memory=Memory(kind="none"))
    return (EndlessActor if method.model.forever else Actor)(method.checked, settings, method.validation)
