"""The methods, and the choice among them. None imports another."""

from typing import Any

from ..checks import Checked
from ..errors import ProblemError, SettingsError
from ..settings import Settings
from .base import Method
from .cuts.method import Cuts
from .networks.method import Networks
from .table.hedging_method import Hedging
from .table.method import MOST_STATES, Table
from .table.stopping_method import Stopping

METHODS: dict[str, type[Method]] = {"table": Table, "cuts": Cuts, "networks": Networks}
_FEW_STATES, _FEW_CONTROLS = 2, 4  # with more, cuts that can serve a problem are far sharper than a table


def choose(checked: Checked, settings: Settings, seed: int) -> Method:
    """The method that the settings name, or the first that suits the problem."""
    if checked.model.can_stop:
        if settings.method not in ("auto", "table") or settings._needs_networks:
            raise SettingsError("stopping=True is solved by the table. Use the default solver, method and memory.")
        return _for_stopping(checked)(checked, settings, seed)
    if settings.method in ("auto", "table") and not settings._needs_networks:
        hedging = Hedging(checked, settings, seed)
        if hedging.suits():
            return hedging
    small = checked.model.state_dim <= _FEW_STATES and checked.model.controls.dim <= _FEW_CONTROLS
    names = ["table", "cuts", "networks"] if small else ["cuts", "table", "networks"]
    if settings.method != "auto" or settings._needs_networks:
        names = ["networks" if settings._needs_networks else settings.method]
    methods = (METHODS[name](checked, settings, seed) for name in names)
    method = next(method for method in methods if len(names) == 1 or method.suits())
    if checked.dead_end and method.name == "networks":
        raise ProblemError(f"constraints: {checked.dead_end}")
    return method


def stored_method(manifest: dict[str, Any], checked: Checked, settings: Settings) -> Method:
    """A run keeps the method that it began with, whichever a new run would choose."""
    kind = _for_stopping(checked) if checked.model.can_stop else METHODS[manifest.get("method", "networks")]
    kind = Hedging if manifest.get("sweep") == "hedging" else kind
    return kind(checked, settings, manifest["seed"], manifest)


def _for_stopping(checked: Checked) -> type[Method]:
    if checked.model.controls.dim and checked.model.state_dim > MOST_STATES:
        raise ProblemError(f"stopping=True beside other controls needs a table, so at most {MOST_STATES} states")
    return Table if checked.model.controls.dim else Stopping
