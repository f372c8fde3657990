"""Where a run stands: each method's part in it, and the best policy so far. It is all that a checkpoint holds."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from torch import Tensor

from ..certificate.bound import Certificate
from ..checks import Checked
from ..errors import RunError
from ..legacy.checkpoints import as_contest
from ..methods import describer, stored_method
from ..methods.base import Method, Record, State, group, named
from ..model.at_risk import as_variant, variant_of
from ..settings import Settings
from ..simulation.given import PRINT, VALUE, Followed, Valued
from ..simulation.policy import Policy
from ..simulation.validation import Score, Validation


@dataclass(frozen=True)
class Entry:
    """One method in a run. Rewards are on the validation paths, and work is as in `Proposal`."""

    method: Method
    state: State | None = None  # before its first turn
    work: float = 0.0
    last_work: float = 0.0
    seconds: float = 0.0
    left: float = math.inf  # its last guess of the reward that is still to gain
    closing: bool = False  # whether that guess fell clearly in its last iteration
    top: float = -math.inf  # the most that it has earned
    rise: float = math.inf  # of that, in its last iteration
    behind: float = 0.0  # of its last policy, against the run's best
    idle: int = 0  # iterations since `top` last rose by more than the tolerance
    work_at_rise: float = 0.0
    top_at_rise: float = -math.inf
    steps_wanted: int = 0  # see `Proposal`
    follows: int | None = None  # the entry whose policy it began with
    ended: str | None = None  # "settled", "stalled", "diverged", "spent" or "failed"
    note: str = ""  # why, in words
    overrun: float = 1.0  # see `Proposal`

    @property
    def next_work(self) -> float:
        """The method's estimate for its next iteration, corrected by the count of its last one."""
        return self.overrun * self.method.next_work(self.state)

    def summary(self, winner: str | None) -> str:
        """`winner` names the policy that is returned, unless it is one of this method's own."""
        count = self.state.iterations if self.state else 0
        how = {"settled": "settled", "spent": "ran out of budget", None: "was cut short"}.get(self.ended, self.ended)
        behind = f", {self.behind:.3g} behind {winner}" if self.behind > 0 and count and winner else ""
        why = f" ({self.note.rstrip('.')})" if self.ended == "failed" else ""
        start = ", from the best policy" * (self.follows is not None)
        return f"{self.method.description()}{start}: {how} after {count} iteration{'s' * (count != 1)}{behind}{why}"


@dataclass(frozen=True)
class Contest:
    """It is never changed; each iteration makes the next one."""

    entries: tuple[Entry, ...]
    best: Score
    holder: int = 0  # the entry that proposed the best policy
    history: tuple[Record, ...] = ()
    seconds: float = 0.0
    examined: bool = False  # whether the next two belong to the best policy
    certificate: Certificate | None = None
    beaten: str | None = None  # in words, a simple plan that clearly earns more
    outcome: str | None = None  # why the iterations ended

    @property
    def work(self) -> float:
        return sum(entry.work for entry in self.entries)

    @property
    def gradient_steps(self) -> tuple[int, int]:
        """In all finished iterations, and in the one that is under way."""
        counts = [entry.state.gradient_steps for entry in self.entries if entry.state]
        return sum(taken for taken, _ in counts), sum(done for _, done in counts)

    def with_entry(self, index: int, **changes: Any) -> "Contest":
        entries = (replace(entry, **changes) if i == index else entry for i, entry in enumerate(self.entries))
        return replace(self, entries=tuple(entries))

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain data and named tensors. What the validation paths show is left out."""
        header, tensors = pack_policy(self.entries[self.holder].method, self.best.policy)
        header |= {name: getattr(self, name) for name in _PLAIN} | {"entries": []}
        header |= {"history": [asdict(record) for record in self.history], "best_paths": len(self.best.noise.z)}
        header |= {"certificate": self.certificate and asdict(self.certificate), "steps_done": self.gradient_steps[1]}
        header["baseline"] = self.entries[0].method.validation.checked.baseline_control.tolist()
        for i, entry in enumerate(self.entries):
            data, arrays = entry.state.pack() if entry.state else (None, {})
            own = {"method": entry.method.manifest(), "state": data} | variant_of(entry.method.model)
            header["entries"].append(vars(entry) | own)
            tensors |= named(f"entry{i}", arrays)
        return header, tensors


_PLAIN = "holder", "seconds", "examined", "beaten", "outcome"


def pack_policy(method: Method, policy: Policy) -> tuple[dict[str, Any], dict[str, Tensor]]:
    own = method.manifest() | ({"sizes": method.sizes} if method.sizes else {})
    header = {"method": own, "constant": {"best": policy.is_constant}} | variant_of(policy.model)
    return header, named("best", policy.tensors())


def method_from(header: dict[str, Any], checked: Checked, settings: Settings, validation: Validation) -> Method:
    checked = replace(checked, model=as_variant(checked.model, header, checked.initial_control))
    return stored_method(header["method"], checked, settings, validation)


def unpack_policy(method: Method, header: dict[str, Any], tensors: dict[str, Tensor], rule: Any = None) -> Policy:
    """The inverse of `pack_policy`, given `method_from` the same header. A user's `rule` is not stored."""
    own = group(tensors, "best")
    value = {name.removeprefix(VALUE): own.pop(name) for name in list(own) if name.startswith(VALUE)}
    if PRINT not in own:
        policy = method.read_policy(own, constant=header["constant"]["best"])
    elif rule is None:
        raise RunError("this run's policy is the rule that it started from. Pass that as load(folder, start=rule).")
    elif not (policy := Followed(method.model, rule, method.like, method.checked.factors)).matches(own[PRINT]):
        raise RunError("start: this is not the rule that the run started from, since it takes other decisions")
    return Valued(policy.model, policy, describer(method).policy_from(value, constant=False)) if value else policy


def unpack(
    header: dict[str, Any], tensors: dict[str, Tensor], checked: Checked, settings: Settings, validation: Validation
) -> Contest:
    """The inverse of `Contest.pack`. An older checkpoint's header must have the `method` of its run's manifest."""
    header, tensors = (header, tensors) if "entries" in header else as_contest(header, tensors)
    entries = []
    if header.get("steps", validation.model.steps) != validation.model.steps:
        constant = checked.baseline_control.new_tensor(header.get("baseline", checked.baseline_control.tolist()))
        validation.begin(checked := replace(validation.checked.lasting(header["steps"]), baseline_control=constant))
    for i, stored in enumerate(header["entries"]):
        method = method_from(stored, checked, settings, validation)
        state = stored["state"] and method.read_state(stored["state"], group(tensors, f"entry{i}"))
        numbers = {field.name: stored[field.name] for field in fields(Entry)[2:] if field.name in stored}
        entry = Entry(method, state, **numbers)
        entries.append(replace(entry, ended="spent") if method.is_retired else entry)
    policy = unpack_policy(method_from(header, checked, settings, validation), header, tensors)
    return Contest(
        entries=tuple(entries),
        best=validation.score(policy, header["best_paths"]),
        history=tuple(Record(**record) for record in header["history"]),
        certificate=header.get("certificate") and Certificate(**header["certificate"]),
        **{name: header[name] for name in _PLAIN if name in header},
    )
