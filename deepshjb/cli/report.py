"""deepshjb report"""

from argparse import Namespace
from pathlib import Path

from ..errors import SettingsError
from ..runs.family_report import family_report
from ..runs.report import report
from ..solution.files import write_text
from ..solution.manifest import FAMILY
from .stored import options_of, other_policy, stored_scenarios, stored_solution


def run(arguments: Namespace) -> None:
    folder = Path(arguments.folder)
    if options_of(arguments)["problem"]:
        raise SettingsError("report takes only data.KEY=VALUE. To try another model, use evaluate.")
    if (folder / FAMILY).exists() and not (arguments.data or arguments.policy):
        page = family_report(folder)
    else:
        solution = stored_solution(arguments)
        data = stored_scenarios(arguments, solution)[0]
        page = report(solution, folder, data=data, policy=other_policy(arguments) if arguments.policy else None)
    write_text(target := Path(arguments.output or folder / "report.html"), page)
    print(target)
