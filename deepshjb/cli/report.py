"""deepshjb report"""

from argparse import Namespace
from pathlib import Path

from ..errors import SettingsError
from ..runs.report import report
from ..solution.files import write_text
from .stored import options_of, other_policy, stored_scenarios, stored_solution


def run(arguments: Namespace) -> None:
    folder, solution = Path(arguments.folder), stored_solution(arguments)
    if options_of(arguments)["problem"]:
        raise SettingsError("report takes only data.KEY=VALUE. To try another model, use evaluate.")
    target, data = Path(arguments.output or folder / "report.html"), stored_scenarios(arguments, solution)[0]
    write_text(
        target, report(solution, folder, data=data, policy=other_policy(arguments) if arguments.policy else None)
    )
    print(target)
