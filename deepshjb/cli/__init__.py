"""The `deepshjb` command. Each subcommand's module is imported only when it runs, so --help needs no torch."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from .. import __version__
from ..errors import ProblemError, RunError, SettingsError

_EXAMPLES = """examples:
  deepshjb train
  deepshjb train problem=storage problem.hurst=0.3 seed=1 run_dir=runs/battery
  deepshjb train --multirun problem.hurst=0.1,0.3 seed=0,1

groups: problem, network, memory, solver. Your own files go in ./conf, such as conf/problem/mine.yaml.
problems: tracking, ball, fbm_tracking, log_cost, double_well, storage, execution,
  swing, gas, inventory, valley, hedge, merton.
`deepshjb train --cfg` prints every key."""


def _at_least_two(text: str) -> int:
    if not text.replace("_", "").isdigit() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"expected an integer of at least 2, found {text!r}")
    return int(text)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    style = argparse.RawDescriptionHelpFormatter
    about = "Stochastic optimal control with memory, by policy iteration."
    top = argparse.ArgumentParser(prog="deepshjb", description=about, epilog=_EXAMPLES, formatter_class=style)
    top.add_argument("--version", action="version", version=f"deepshjb {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, text in {"train": "solve a problem", "check": "check a config and its problem"}.items():
        parser = commands.add_parser(name, help=text, description=text, epilog=_EXAMPLES, formatter_class=style)
        parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
        parser.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
        parser.add_argument("--config-dir", "-cd", metavar="DIR", help="your config folder (default: ./conf)")
        parser.add_argument("--config-name", "-cn", default="config", metavar="NAME", help="its main file")
        parser.add_argument("--cfg", nargs="?", const="job", choices=["job"], help="print the config and stop")
    for name, text in {
        "resume": "go on with an interrupted run",
        "evaluate": "simulate a run's policy on fresh paths",
        "report": "write one HTML page about a run",
        "certify": "bound how much better any policy can be",
    }.items():
        parser = commands.add_parser(name, help=text, description=text)
        parser.add_argument("folder", metavar="DIR")
        parser.add_argument("--trust", action="store_true", help="import the problem that the folder names")
        parser.add_argument("--device", help="cpu, cuda or auto")
        if name in ("evaluate", "certify"):
            default = 100_000 if name == "evaluate" else 1024
            parser.add_argument("--paths", type=_at_least_two, default=default, help=f"default: {default}")
            parser.add_argument("--seed", type=int, default=0, help="chooses the paths")
        if name == "evaluate":
            parser.add_argument("--refine", type=_at_least_two, metavar="K", help="also try K times the steps")
            parser.add_argument("--save", metavar="FILE", help="write the paths as .npz")
        if name == "report":
            parser.add_argument("--output", metavar="FILE", help="default: DIR/report.html")
    return top, commands.choices


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)  # a narrow code page must not end a run
    top, commands = _parsers()
    command = top.parse_args(argv[:1]).command if not argv or argv[0] not in commands else argv[0]
    arguments = commands[command].parse_intermixed_args(argv[1:])
    try:
        return import_module(f".{command}", __name__).run(arguments) or 0
    except (ProblemError, SettingsError, RunError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
