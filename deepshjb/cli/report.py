"""deepshjb report"""

from argparse import Namespace
from pathlib import Path

from ..errors import SettingsError
from ..family.report import family_report
from ..runs.folder import CONFIG, RESULT
from ..solution.files import read_json, write_text
from ..solution.manifest import FAMILY
from ..solution.report.page import report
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
        result = read_json(folder / RESULT) if (folder / RESULT).exists() else {}
        config = (folder / CONFIG).read_text("utf-8", "replace") if (folder / CONFIG).exists() else ""
        rule = other_policy(arguments) if arguments.policy else None
        page = report(solution, data, rule, folder.resolve().name, result, config)
    write_text(target := Path(arguments.output or folder / "report.html"), page)
    print(target)
