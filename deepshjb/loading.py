"""`load`, for a folder of either kind."""

import os
from pathlib import Path
from typing import Any

from .solution import solution
from .solution.manifest import FAMILY


def load(
    folder: str | os.PathLike[str],
    problem: Any = None,
    *,
    trust: bool = False,
    device: str = "cpu",
    module: Any = None,
    start: Any = None,
) -> Any:
    """Read a `Solution` or a `Family`, from `save` or `deepshjb train`. An unfinished run gives what it has so far.

    Nothing is unpickled. A problem from outside the gallery must be passed, or imported with `trust=True`; for a
    family, pass its class. So must the `module` of a network of your own, and the `start` of a run that returned it.
    """
    if not (Path(folder) / FAMILY).exists():
        return solution.load(folder, problem, trust=trust, device=device, module=module, start=start)
    from .family.family import load_family  # it imports the workers

    return load_family(Path(folder), problem, trust=trust, device=device, module=module, start=start)
