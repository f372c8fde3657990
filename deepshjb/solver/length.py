"""How long the paths of a problem without an end are. They grow until the best policy has settled on them."""

from dataclasses import replace

from ..errors import ProblemError
from ..simulation.long_run import Settling, settling
from ..timed import LONG
from .contest import Contest, unpack
from .start import Run

_LONGER, _EVERY = 4, 3  # times the steps; and iterations between two looks
_MOST_CYCLES = 16  # that paths may have even if they are `LONG`


def settling_of(contest: Contest) -> Settling:
    best = contest.best
    return settling(best.policy, best.episode, best.noise)


def lengthened(run: Run, contest: Contest, index: int) -> Contest | None:
    """After a turn of this entry: the same contest on longer paths, if it needs them and may have them."""
    model, entry = run.validation.model, contest.entries[index]
    if not model.forever or model.source.finite or (model.steps >= LONG and model.steps >= _MOST_CYCLES * model.period):
        return None
    if index != contest.holder or entry.state is None or not (entry.ended or entry.state.iterations % _EVERY == 0):
        return None
    found, allowed = settling_of(contest), run.settings.tolerance * run.validation.scale(contest.best)
    if not entry.method.team.agree(found.moving or found.doubt > allowed):
        return None
    header, tensors = contest.pack()
    for variant in (header, *header["entries"]):
        variant["steps"] = _LONGER * model.steps
    longer = unpack(header, tensors, run.checked, run.settings, run.validation)
    entries = tuple(
        replace(v, ended=None if v.ended == "settled" else v.ended, top=-float("inf")) for v in longer.entries
    )
    return replace(longer, entries=entries, examined=False, certificate=None, beaten=None)


def require_bounded(contest: Contest) -> None:
    """Once every method has had its say, on the longest paths."""
    model = contest.best.policy.model
    if model.forever and model.steps >= LONG and contest.outcome == "ended" and (name := settling_of(contest).growing):
        raise ProblemError(
            f"forever: {name} grows without bound, or takes more than {model.steps:,} steps to settle, under the best "
            "policy that was found. State the problem in quantities that settle, or lower the discount."
        )
