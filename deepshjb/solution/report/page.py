"""One HTML page that needs no other file and no network."""

import base64
import json
from html import escape
from numbers import Number
from typing import Any

from ...figures import with_error
from ...problem import problem_arguments, unit_of
from ...simulation.tally import Estimate
from ..solution import Solution
from ..summary import summary_table
from .headline import Headline, headline
from .pictures import convergence, pictures, png

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { overflow-wrap: anywhere } h1 small { font-weight: normal; color: #5a6472 }
.verdict { border-left: 6px solid #b3541e; background: #fdf1e8; padding: .6rem 1rem }
.converged { border-color: #20794d; background: #eaf6ef }
th { text-align: left; padding-right: 1.5rem; vertical-align: top; white-space: nowrap }
.cards { display: flex; flex-wrap: wrap; gap: 1rem } .cards div { flex: 1 16rem; background: #f3f4f6; padding: 1rem }
.cards b { display: block; font-size: 1.9rem } .note { color: #5a6472 }
.figures td, .figures thead th { text-align: right; padding: .15rem 0 .15rem 2rem } .figures th { white-space: normal }
table { border-collapse: collapse } thead { border-bottom: 1px solid #c5cad3 } hr { margin: 3rem 0 }
img { max-width: 100% } pre { background: #f3f4f6; padding: 1rem; overflow-x: auto }
"""
_LISTED = 24  # entries of a parameter; a longer one is data
_POLICY = {
    "value": "The value against the first coordinate",
    "policy": "The control against the first coordinate",
    "boundary": "Where the policy stops, by time and the first factor",
}


def image(content: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'


def table(header: list[str], rows: list[list[str]]) -> str:
    """Each row begins with its name."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    return f'<table class="figures">{f"<thead><tr>{head}</tr></thead>" * bool(header)}<tbody>{body}</tbody></table>'


def page(title: str, subtitle: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>deepshjb: {escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)} <small>{escape(subtitle)}</small></h1>
{body}
</body></html>
"""


def _in_short(solution: Solution, found: Headline, rival: str) -> str:
    def card(title: str, estimate: Estimate, sign: int) -> str:
        amount = f"{with_error(sign * estimate.mean, estimate.stderr)} {unit_of(solution.problem, 'reward')}"
        return f"<div>{escape(title)}<b>{escape(amount)}</b></div>"

    cards, costs = "", bool(found.reward and found.reward.mean < 0)
    if found.reward:
        cards += card(f"{'Cost' if costs else 'Earnings'} {found.period}", found.reward, -1 if costs else 1)
    if found.saving:
        cards += card(f"{'Saving' if costs else 'Gain'} {found.period}, over {rival}", found.saving, 1)
    note = f"{found.basis} ± is one standard error."
    note += "" if solution.status == "converged" else f" The solver ended as {solution.status}: {solution.message}"
    rows = [
        [name, str(one), *[str(found.rule_metrics.get(name))] * bool(found.rule_metrics)]
        for name, one in found.metrics.items()
    ]
    header = ["", "this policy", *[rival] * bool(found.rule_metrics)]
    split = f"<h2>By metric, {escape(found.period)}</h2>\n{table(header, rows)}" * bool(rows)
    return f'<div class="cards">{cards}</div>\n<p class="note">{escape(note)}</p>\n{split}'


def _parameters(solution: Solution) -> str:
    def shown(value: Any) -> str | None:
        """Data and files' names are left out."""
        if hasattr(value, "tolist") and getattr(value, "ndim", 2) < 2:
            value = value.tolist()
        if isinstance(value, list | tuple) and len(value) <= _LISTED:
            return ", ".join(filter(None, map(shown, value)))
        plain = isinstance(value, Number) or (isinstance(value, str) and not {"/", "\\"} & set(value))
        return f"{value:g}" if isinstance(value, float) else str(value) if plain or hasattr(value, "utility") else None

    rows = [[name, text] for name, value in problem_arguments(solution.problem).items() if (text := shown(value))]
    return f"<h2>Parameters</h2>\n{table([], rows)}" * bool(rows)


def report(
    solution: Solution, data: Any, policy: Any, name: str = "", result: dict[str, Any] | None = None, config: str = ""
) -> str:
    """A run of the command has a `name`, a `result` and a `config` of its own."""
    result, config = result or {}, config or json.dumps(solution.settings._as_dict(), indent=2)
    found = headline(solution, data, policy)
    images = pictures(solution, backtest=False)
    backtest = ""
    if run := found.backtest:
        best = "" if run.foresight is None else f" Knowing the whole series in advance would earn {run.foresight:.6g}."
        text = f"{(run._ours or run).terms()} The policy earns {(run._ours or run).total:.6g} in all.{best}"
        backtest = f"<h2>Back-test</h2>\n<p>{escape(text)}</p>\n"
        backtest += image(png(run.plot()), "Reward, factors, states and controls over time")
    body = f"""{_in_short(solution, found, "the best constant control" if policy is None else "today's rule")}
{_parameters(solution)}
{backtest}
<hr>
<h2>The solver's verdict</h2>
<div class="verdict{" converged" * (solution.status == "converged")}">{summary_table(solution, result)}</div>
<h2>Spread of the reward</h2>
{image(images["spread"], "Histograms of the reward and of the gain over the best constant control")}
<h2>Convergence</h2>
<p>All iterations share their validation paths, so differences are more exact than the error bars suggest.</p>
{image(convergence(solution.history), "Reward, change in value and unexplained share by iteration")}
<h2>Value and policy</h2>
{"".join(image(images[key], text) for key, text in _POLICY.items() if key in images)}
<h2>Sample paths</h2>
{image(images["paths"], "Factors, states and controls on five paths")}
<h2>Config</h2>
<pre>{escape(config)}</pre>"""
    return page(type(solution.problem).__name__, name, body)
