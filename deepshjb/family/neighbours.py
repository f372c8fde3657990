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
from ..solver.contest import Contest
from ..solver.loop import compete
from ..solver.start import Run, validation_for

_EXPENSIVE = 4.0  # work: about twice that of an actor that begins from a neighbour's weights
_LEVEL = 2  # tolerances, as a share of the reward, by which the actor may be behind
_COMPARED = 2048  # paths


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


@torch.no_grad()
def as_actor(run: Run, contest: Contest) -> Contest | None:
    """An actor that earns what an expensive winner does, if one can.

    A table or cuts must be made anew for each member, while an actor's weights need only a few steps.
    """
    winner, policy = contest.entries[contest.holder], contest.best.policy
    checked, settings = run.validation.checked, run.settings
    is_cheap = contest.work < _EXPENSIVE and not checked.model.forever  # without an end, a pass has many sweeps
    if winner.method.name == "actor" or is_cheap or checked.model.source.finite:
        return None
    if follower(checked, settings, run.validation) is None:
        return None
    settings = replace(settings, method="actor")
    validation = validation_for(checked, run.validation.seed, Start(policy_agent(policy), policy, winner.method.name))
    actor = follower(checked, settings, validation)
    assert actor is not None
    found = compete(replace(run, checked=checked, settings=settings, validation=validation, first=actor))
    ours, theirs = (validation.fair_score(v, _COMPARED) for v in (found.best.policy, policy))
    lag, size = theirs.gain_over(ours), min(abs(theirs.reward.mean), validation.scale(theirs))
    return found if lag.mean - lag.stderr <= _LEVEL * settings.tolerance * size else None
