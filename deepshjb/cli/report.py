"""deepshjb report"""

from argparse import Namespace
from pathlib import Path

from ..runs.report import report
from ..solution.files import write_text
from .stored import stored_solution


def run(arguments: Namespace) -> None:
    folder = Path(arguments.folder)
    target = Path(arguments.output or folder / "report.html")
    write_text(target, report(stored_solution(arguments), folder))
    print(target)
