"""deepshjb resume"""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torch

from ..errors import RunError
from ..runs.folder import CONFIG, RESULT
from ..solution.files import read_json, reading
from ..solution.manifest import FAMILY, read_manifest, settings_of
from .data import series_if_present
from .launch import carry_on
from .schema import Job, settings_from
from .sources import read_yaml
from .stored import stored_problem


def run(arguments: Namespace) -> int:
    folder = Path(arguments.folder)
    manifest = read_json(folder / FAMILY) if (folder / FAMILY).exists() else read_manifest(folder)
    if (folder / RESULT).exists():
        with reading(folder / RESULT):
            print(f"{folder} has already finished, with status {read_json(folder / RESULT)['status']}.")
        return 0
    if not (folder / CONFIG).exists():
        raise RunError(f"{folder} has no {CONFIG}: only a run of `deepshjb train` can be resumed")
    config = read_yaml(folder / CONFIG)[0]
    settings = settings_of(manifest, trust=arguments.trust)
    if settings_from(config) != settings or config["seed"] != manifest["seed"]:
        raise RunError(f"{folder / CONFIG} has been changed. A run goes on as it began; start a new one instead.")
    settings = replace(settings, device=arguments.device or settings.device)
    if (folder / FAMILY).exists():
        from .family import resume_family

        return resume_family(folder, config, settings, trust=arguments.trust)
    series = series_if_present(config)
    changes = {} if series is None else {"data": torch.from_numpy(series.values)}
    return carry_on(Job(config, settings, stored_problem(arguments, **changes)), folder)
