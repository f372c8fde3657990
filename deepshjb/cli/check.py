"""deepshjb check, and Hydra's flags that only show something."""

import os
import re
from argparse import ArgumentParser, Namespace
from typing import Any

import yaml

from ..errors import SettingsError
from .compose import Command, brief_errors, composing, plain
from .schema import job_from


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def shown(command: Command, arguments: Namespace) -> bool:
    """Print what the flags ask for, if anything."""
    hydra, name, overrides = command.hydra, command.name, command.overrides
    if (arguments.resolve or arguments.package) and not arguments.cfg:
        raise SettingsError("--resolve and --package go with --cfg")
    with brief_errors():
        if arguments.shell_completion:
            if "COMP_LINE" in os.environ:  # Hydra knows of no subcommands
                os.environ["COMP_LINE"] = re.sub(r"\s(train|check)(?=\s)", "", os.environ["COMP_LINE"], count=1)
            hydra.shell_completion(name, overrides)
        elif arguments.hydra_help:
            parser = ArgumentParser()  # Hydra's own cannot be built on Python 3.14, and has other flags than ours
            parser.add_argument("overrides", nargs="*", help="KEY=VALUE. For the flags, see `deepshjb train --help`.")
            hydra.hydra_help(name, parser, parser.parse_args(overrides))
        elif arguments.info:
            hydra.show_info(arguments.info, name, overrides)
        elif arguments.cfg == "job" and not arguments.package:  # checked, with each value in its type
            for config in command.jobs(command.composed(overrides)):
                print(as_yaml(job_from(plain(config)).config), end="")
        elif arguments.cfg:
            hydra.show_cfg(name, overrides, arguments.cfg, arguments.package, arguments.resolve)
        else:
            return False
    return True


def run(arguments: Namespace) -> None:
    with composing(arguments) as command:
        if shown(command, arguments):
            return
        for config in command.jobs(command.composed(command.overrides)):
            job = job_from(plain(config))
            from ..checks import inspect  # torch loads only once the config is known to be good
            from ..model.at_risk import users_problem
            from ..simulation.validation import Validation
            from ..solver.choice import first_choice

            checked = inspect(job.problem, job.settings)
            problem, like = users_problem(checked.problem), checked.initial_control
            print(
                f"{type(problem).__name__} is valid: {problem.steps} steps, state {problem.state_dim}, "
                f"control {problem.controls.dim}, common noise {problem.common_dim}, "
                f"private noise {problem.private_dim}, factors {checked.factors}; {like.dtype} on {like.device}"
            )
            if job.family:
                print(job.family.summary())
            print(f"Method: {first_choice(checked, job.settings, Validation(checked, 0)).description()}")
            print(f"Engine: {f'torch, since {why}' if (why := checked.model.engine.reason) else 'native'}")
            if checked.jumping:
                print(f"Jumps in x, to be smoothed in the labels only: {', '.join(checked.jumping)}")
