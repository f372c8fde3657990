"""Rules put the methods in order. What each then earns decides which one goes on."""

from collections.abc import Collection, Iterator

from ..checks import Checked
from ..errors import ProblemError, SettingsError
from ..methods import methods_for
from ..methods.base import Method
from ..settings import Settings
from ..simulation.validation import Validation

_FEW_STATES, _FEW_CONTROLS = 2, 4  # with more, cuts that can serve a problem are far sharper than a table


def candidates(
    checked: Checked, settings: Settings, validation: Validation, tried: Collection[type] = ()
) -> Iterator[Method]:
    """Those that suit the problem, then those that can serve it at all. Each is looked at only when it is needed."""
    methods = [methods_for(checked)[key](checked, settings, validation) for key in _keys(checked, settings)]
    methods = [method for method in methods if type(method) not in tried]
    warm = validation.start and validation.start.method
    methods.sort(key=lambda method: method.name != warm)
    count = len(methods)
    for method in list(methods):
        if (len(methods) == 1 or method.name == warm or method.suits()) and not method.obstacle():
            methods.remove(method)
            yield method
    is_only = not tried and len(methods) == count
    yield from (method for method in methods if not method.obstacle() and (is_only or not method.is_last_resort()))


def follower(checked: Checked, settings: Settings, validation: Validation) -> Method | None:
    """The actor, if it may go on from another method's policy."""
    if "actor" not in _keys(checked, settings) or checked.model.can_stop:
        return None
    actor = methods_for(checked)["actor"](checked, settings, validation)
    return None if actor.obstacle() else actor


def first_choice(checked: Checked, settings: Settings, validation: Validation) -> Method:
    """A method that the user names is never replaced, so one that cannot serve the problem is an error."""
    if not checked.complete:
        return fallback(checked, settings, validation)
    if method := next(candidates(checked, settings, validation), None):
        return method
    method = fallback(checked, settings, validation)
    if checked.dead_end and method.name != "cuts":
        raise ProblemError(f"constraints: {checked.dead_end}")
    if checked.model.can_stop and not checked.model.controls.dim:
        raise ProblemError(f"stopping=True with forever=True needs {method.obstacle()}")
    if checked.model.can_stop:
        raise ProblemError(f"stopping=True beside other controls needs a table, so {method.obstacle()}")
    raise SettingsError(f"method={method.name} needs {method.obstacle()}. Use method=auto.")


def fallback(checked: Checked, settings: Settings, validation: Validation) -> Method:
    """The last in the order, without a look at the problem."""
    return methods_for(checked)[_keys(checked, settings)[-1]](checked, settings, validation)


def _keys(checked: Checked, settings: Settings) -> list[str]:
    return [key for key in _order(checked, settings) if key in methods_for(checked)] or ["actor"]


def _order(checked: Checked, settings: Settings) -> list[str]:
    model, name = checked.model, "networks" if settings._needs_networks else settings.method
    if model.can_stop:
        if name not in ("auto", "table"):
            raise SettingsError("stopping=True is solved by the table. Use the default solver, method and memory.")
        return ["table" if model.controls.dim else "stopping"]
    if name != "auto":
        return [name]
    if settings.network.module is not None:
        return ["networks", "actor"]
    small = model.state_dim <= _FEW_STATES and model.controls.dim <= _FEW_CONTROLS
    # With fixed costs, the actor's gates learn far faster.
    networks = [] if checked.fixed_costs and not checked.dead_end else ["networks"]
    return [*(["table", "cuts"] if small else ["cuts", "table"]), *networks, "actor"]
