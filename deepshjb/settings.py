"""Solver settings. docs/config.md describes each one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from .errors import SettingsError, suggest
from .factory import Factory, config_of


def _number(owner: object, key: str, low: float, high: float, *, whole: bool = False) -> None:
    """Check the attribute that ends `key`, and store it as a plain Python number."""
    name = key.rpartition(".")[2]
    value = getattr(owner, name)
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real):
        raise SettingsError(f"{key} must be {'an integer' if whole else 'a number'}, found {value!r}")
    plain: Any = value
    if not low <= plain <= high:
        raise SettingsError(f"{key} must lie between {low} and {high}, found {value}")
    object.__setattr__(owner, name, int(plain) if whole else float(plain))


def _choice(key: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise SettingsError(f"{key} cannot be {value!r}. {suggest(value, choices)}")


@dataclass(frozen=True, kw_only=True)
class Network:
    """The size of the networks. `module`, as make(inputs, outputs) -> nn.Module, takes the hidden layers' place."""

    width: int = 64
    depth: int = 2
    time_knots: int = 13
    state_knots: int = 32
    module: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.module, str | dict):
            object.__setattr__(self, "module", Factory.from_config(self.module))
        if self.module is not None and (not callable(self.module) or hasattr(self.module, "_parameters")):
            raise SettingsError(
                f"network.module must be a function make(inputs, outputs) that gives an nn.Module, found a "
                f"{type(self.module).__name__}"
            )
        _number(self, "network.width", 1, 2048, whole=True)
        _number(self, "network.depth", 1, 16, whole=True)
        _number(self, "network.time_knots", 1, 32, whole=True)
        _number(self, "network.state_knots", 2, 128, whole=True)


@dataclass(frozen=True, kw_only=True)
class Memory:
    """What the policy remembers of W: `size` moments of each noise, or a GRU with `size` units."""

    kind: str = "bank"
    size: int = 12

    def __post_init__(self) -> None:
        _choice("memory.kind", self.kind, ["bank", "gru", "none"])
        _number(self, "memory.size", 1, 256, whole=True)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve. `None` leaves a choice to the solver, which adapts it to the problem."""

    method: str = "auto"
    max_iterations: int | None = None
    max_seconds: float | None = None
    tolerance: float = 1e-3
    target_gap: float | None = None
    initial_control: Sequence[float] | None = None
    damping: bool = True
    loss: str = "differentiated"
    paths: int | None = None
    fit_steps: int | None = None
    batch_size: int | None = None
    learning_rate: float = 3e-3
    evaluation_paths: int | None = None
    memory_budget_gb: float | None = None
    compile: bool = True
    device: str = "auto"
    dtype: str = "auto"
    network: Network = field(default_factory=Network)
    memory: Memory = field(default_factory=Memory)

    def __post_init__(self) -> None:
        _number(self, "tolerance", 0, 1)
        _number(self, "learning_rate", 1e-12, 1e12)
        optional = {
            "max_iterations": (1, 10**6),
            "max_seconds": (0.0, math.inf),
            "paths": (32, 10**8),
            "fit_steps": (0, 10**7),
            "batch_size": (32, 10**7),
            "evaluation_paths": (32, 10**10),
            "target_gap": (0.0, math.inf),
            "memory_budget_gb": (0.01, 1e6),
        }
        for key, (low, high) in optional.items():
            if getattr(self, key) is not None:
                _number(self, key, low, high, whole=isinstance(low, int))
        for key, kind in {"damping": bool, "compile": bool, "network": Network, "memory": Memory}.items():
            if not isinstance(getattr(self, key), kind):
                raise SettingsError(f"{key} must be a {kind.__name__}, found {getattr(self, key)!r}")
        _choice("loss", self.loss, ["differentiated", "bsde"])
        _choice("method", self.method, ["auto", "networks", "table", "cuts", "actor"])
        if self._needs_networks and self.method not in ("auto", "networks"):
            raise SettingsError(f"method={self.method} does not go with damping=false, loss=bsde or memory=gru")
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        _choice("dtype", self.dtype, ["auto", "float32", "float64"])
        object.__setattr__(self, "device", str(self.device))
        if not self.device.removeprefix("cuda:").isdigit() or self.device.isdigit():
            _choice("device", self.device, ["auto", "cpu", "cuda"])
        if self.initial_control is not None:
            try:
                object.__setattr__(self, "initial_control", tuple(map(float, self.initial_control)))
            except (TypeError, ValueError):
                raise SettingsError(
                    f"initial_control must be a list of numbers, found {self.initial_control!r}"
                ) from None

    @property
    def _needs_networks(self) -> bool:
        return not self.damping or self.loss == "bsde" or self.memory.kind == "gru"

    def _as_dict(self) -> dict[str, Any]:
        network = vars(self.network) | {
            "module": None if self.network.module is None else config_of(self.network.module)
        }
        return vars(self) | {"network": network, "memory": dict(vars(self.memory))}

    def _changed(self) -> list[str]:
        """The keys that differ from their defaults, such as "network.width"."""
        ours, usual = self._as_dict(), Settings()._as_dict()
        nested = [
            f"{name}.{key}"
            for name in ("network", "memory")
            for key in ours[name]
            if ours[name][key] != usual[name][key]
        ]
        return [key for key in ours if ours[key] != usual[key] and key not in ("network", "memory")] + nested

    @classmethod
    def _from_dict(cls, values: dict[str, Any]) -> "Settings":
        return cls(**{**values, "network": Network(**values["network"]), "memory": Memory(**values["memory"])})
