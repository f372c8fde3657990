"""deepshjb check"""

from argparse import Namespace
from typing import Any

import yaml

from .compose import composing
from .schema import job_from


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def run(arguments: Namespace) -> None:
    with composing(arguments) as (_, configs):
        for config in configs:
            job = job_from(config)
            if arguments.cfg:
                print(as_yaml(job.config), end="")
                continue
            from ..checks import inspect  # torch loads only once the config is known to be good
            from ..improvement import choose

            checked = inspect(job.problem, job.settings)
            problem, like = checked.problem, checked.initial_control
            print(
                f"{type(problem).__name__} is valid: {problem.steps} steps, state {problem.state_dim}, "
                f"control {problem.controls.dim}, common noise {problem.common_dim}, "
                f"private noise {problem.private_dim}, factors {checked.factors}; {like.dtype} on {like.device}"
            )
            print(f"Improvement step: {choose(checked, job.settings).name}")
            if checked.jumping:
                print(f"Jumps in x, to be smoothed in the labels only: {', '.join(checked.jumping)}")
