"""What one member of a family passes on to the next."""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from ..methods import stored_method
from ..methods.base import group
from ..simulation.agents import policy_agent
from ..simulation.start import Neighbour, Start
from ..solution.files import read_archive
from ..solver.choice import follower
from ..solver.start import Run, validation_for

_CHEAP = 1.0  # the work of a first pass: about that of an actor that begins from a neighbour's weights


def kind_of(run: Run) -> list[Any]:
    """Members of one kind can take each other's method and weights."""
    checked = run.checked
    traits = checked.factors, checked.markov, checked.fixed_costs, checked.positions, checked.hills, checked.jumping
    return json.loads(json.dumps([checked.complete, checked.differentiable, checked.concave, *traits]))


@torch.no_grad()
def beside(run: Run, record: dict[str, Any], policy_file: bytes, numbers: dict[str, float]) -> Run:
    """The same run with the neighbour's method alone, from that neighbour's policy if it is of any use here.

    `numbers` are this member's positive arguments, and the neighbour's `record` has its own.
    """
    with TemporaryDirectory() as place:
        (path := Path(place, "neighbour.npz")).write_bytes(policy_file)
        header, tensors = read_archive(path)
    checked, like = run.checked, run.checked.initial_control
    ratios = [value / record["numbers"][name] for name, value in numbers.items() if name in record["numbers"]]
    tensors = {name: v.to(like if v.is_floating_point() else like.device) for name, v in group(tensors, "best").items()}
    validation = validation_for(checked, run.validation.seed, None)
    validation.neighbour = Neighbour(tensors, record["state"], ratios)
    method = stored_method(header["method"], checked, run.settings, validation)
    if reason := method.obstacle():
        raise RuntimeError(reason)
    if method.name != "actor" and not checked.model.forever:  # the actor has its own way, which changes the units
        policy = method.read_policy(tensors, constant=header["constant"]["best"])
        score = validation.fair_score(policy, method.validation_paths)
        if score.gain_over(validation.baseline(method.validation_paths)).mean > 0:
            validation.start = Start(policy_agent(policy), policy, method.name)
    return replace(run, validation=validation, first=method)


def actor_first(run: Run, *, alone: bool = False) -> Run:
    """For a member that many will learn from, if its first method would be an expensive table or cuts.

    Those must be made anew for each member, while an actor's weights need only a few more steps. The other method
    is then the runner-up, unless the actor goes `alone`, since an earlier member has had that comparison.
    """
    checked, first = run.checked, run.first
    if first.name not in ("table", "cuts") or not checked.complete or checked.hills or checked.model.source.is_data:
        return run
    is_cheap = not checked.model.forever and first.next_work(None) < _CHEAP  # without an end, a pass has many sweeps
    actor = None if is_cheap else follower(checked, run.settings, run.validation)
    settings = replace(run.settings, method="actor") if alone else run.settings
    return replace(run, first=actor, settings=settings) if actor else run
