"""The `deepshjb` command. Each subcommand's module is imported only when it runs, so --help needs no torch."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .. import __version__
from ..errors import DataError, ProblemError, RunError, SettingsError

_EXAMPLES = """examples:
  deepshjb train
  deepshjb train problem=storage problem.hurst=0.3 seed=1 run_dir=runs/battery
  deepshjb train problem=battery data.path=prices.csv data.columns=[Deutschland]
  deepshjb train problem=lost_sales family=products.csv
  deepshjb train --multirun problem.hurst=0.1,0.3 seed=0,1

groups: problem, network, memory, solver. Your own files go in ./conf, such as conf/problem/mine.yaml.
problems: tracking, ball, fbm_tracking, log_cost, double_well, storage, execution,
  swing, gas, inventory, valley, hedge, merton, battery, plant, lost_sales, hydrothermal,
  max_call, fbm_stopping, rough_put, retirement, supply_chain, site, costly_hedge, reservoir, growth, dual_sourcing,
  joint_orders, heat_pump.
`deepshjb train --cfg` prints every key."""

_CFG, _INFO = ("job", "hydra", "all"), ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def _with_defaults(argv: list[str]) -> list[str]:
    """Give --cfg and --info their usual value, or they would take a following override for it."""
    usual = {"--cfg": _CFG[0], "-c": _CFG[0], "--info": _INFO[0], "-i": _INFO[0]}
    bare = [
        word in usual and (not after or after.startswith(("-", "~")) or "=" in after)
        for word, after in zip(argv, [*argv[1:], ""])
    ]
    return [part for word, add in zip(argv, bare) for part in ([word, usual[word]] if add else [word])]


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
        parser.add_argument(
            "--config-dir", "-cd", "--config-path", "-cp", metavar="DIR", help="your config folder (default: ./conf)"
        )
        parser.add_argument("--config-name", "-cn", default="config", metavar="NAME", help="its main file")
        parser.add_argument("--run", "-r", action="store_true", help="run one job, which is the default")
        parser.add_argument("--cfg", "-c", nargs="?", choices=_CFG, help="print the config and stop (default: job)")
        parser.add_argument("--package", "-p", metavar="KEY", help="with --cfg: only this part")
        parser.add_argument("--resolve", action="store_true", help="with --cfg: resolve interpolations")
        parser.add_argument("--info", "-i", nargs="?", choices=_INFO, help="print Hydra's workings (default: all)")
        parser.add_argument("--hydra-help", action="store_true", help="print Hydra's own help")
        parser.add_argument(
            "--shell-completion", "-sc", action="store_true", help='eval "$(deepshjb -sc install=bash)"'
        )
    for name, text in {
        "resume": "go on with an interrupted run",
        "evaluate": "simulate a run's policy on fresh paths",
        "export": "write a run's policy as ONNX or .pt2",
        "report": "write one HTML page about a run",
        "certify": "bound how much better any policy can be",
    }.items():
        parser = commands.add_parser(name, help=text, description=text)
        parser.add_argument("folder", metavar="DIR")
        parser.add_argument("--trust", action="store_true", help="import the problem that the folder names")
        if name == "export":
            parser.add_argument("--output", "-o", metavar="FILE", help=".onnx or .pt2; default: DIR/policy.onnx")
        else:
            parser.add_argument("--device", help="cpu, cuda or auto")
        if name in ("evaluate", "certify"):
            default = 100_000 if name == "evaluate" else 1024
            parser.add_argument("--paths", type=_at_least_two, default=default, help=f"default: {default}")
            parser.add_argument("--seed", type=int, default=0, help="chooses the paths")
        if name == "evaluate":
            parser.add_argument("--refine", type=_at_least_two, metavar="K", help="also try K times the steps")
            parser.add_argument("--save", metavar="FILE", help="write the paths as .npz, or each step as .csv")
            parser.add_argument("--plot", metavar="FILE", help="draw the back-test's reward so far, as a PNG file")
            parser.add_argument("--sensitivity", action="append", metavar="KEY", help="the slope in a problem's key")
        if name in ("evaluate", "report"):
            parser.add_argument("--data", metavar="FILE", help="back-test on this history or ensemble")
            parser.add_argument("--policy", metavar="DIR|MODULE:RULE", help="compare with another run, or your rule")
            parser.add_argument(
                "options", nargs="*", metavar="KEY=VALUE", help="data.KEY: how to read it; problem.KEY: another model"
            )
        if name == "report":
            parser.add_argument("--output", metavar="FILE", help="default: DIR/report.html")
    return top, commands.choices


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {str(message).removeprefix('deepshjb: ')}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)  # a narrow code page must not end a run
    top, commands = _parsers()
    if argv[:1] in (["-sc"], ["--shell-completion"]):  # a shell asks the program, not a subcommand
        words = os.environ.get("COMP_LINE", "").split(" ")
        if len(words) == 2 or (words[2:] and words[1] not in ("train", "check")):
            print(*(name for name in commands if len(words) == 2 and name.startswith(words[1])))
            return 0
        argv.insert(0, "train")
    command = top.parse_args(argv[:1]).command if not argv or argv[0] not in commands else argv[0]
    arguments = commands[command].parse_intermixed_args(_with_defaults(argv[1:]))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return import_module(f".{command}", __name__).run(arguments) or 0
    except (DataError, ProblemError, SettingsError, RunError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
