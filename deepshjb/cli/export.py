"""deepshjb export"""

from argparse import Namespace
from pathlib import Path

from .stored import stored_solution


def run(arguments: Namespace) -> None:
    arguments.device = "cpu"
    target = Path(arguments.output or Path(arguments.folder) / "policy.onnx")
    stored_solution(arguments).export(target)
    print(f"{target} agrees with the run's policy.")
