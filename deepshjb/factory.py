"""A user's function that makes a network, by its name, as a config or a run's folder holds it."""

import json
from dataclasses import dataclass, field
from functools import partial, reduce
from importlib import import_module
from typing import Any

from .errors import SettingsError


@dataclass(frozen=True)
class Factory:
    """Nothing is imported until it is called."""

    target: str
    arguments: dict[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def from_config(cls, given: str | dict[str, Any]) -> "Factory":
        """From a dotted name, or from Hydra's `_target_` and the keys beside it."""
        section = {"_target_": given} if isinstance(given, str) else given
        if not isinstance(target := section.get("_target_"), str) or "." not in target:
            raise SettingsError(f"network.module must name a function or a class, such as my_net.make, found {given!r}")
        return cls(target, {key: value for key, value in section.items() if key not in ("_target_", "_partial_")})

    def __call__(self, inputs: int, outputs: int) -> Any:
        parts, errors = self.target.split("."), []
        for cut in reversed(range(1, len(parts))):
            try:
                make: Any = reduce(getattr, parts[cut:], import_module(".".join(parts[:cut])))
            except (ImportError, AttributeError) as error:
                errors.append(error)
            else:
                return make(inputs, outputs, **self.arguments)
        raise SettingsError(
            f"network.module: cannot import {self.target} ({errors[0]}). Define it at the top of a module, or for a "
            "stored run, pass it as load(folder, module=...)."
        )


def config_of(make: Any) -> dict[str, Any]:
    """The inverse of `Factory.from_config`. What cannot be imported again gets a name that says so."""
    if isinstance(make, Factory):
        return {"_target_": make.target, **make.arguments}
    function, arguments = (make.func, make.keywords) if isinstance(make, partial) and not make.args else (make, {})
    name = f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '<object>')}"
    try:
        return {"_target_": name, **json.loads(json.dumps(arguments, allow_nan=False))}
    except (TypeError, ValueError):
        return {"_target_": f"{name}.<with arguments that cannot be stored>"}
