"""Natural mistakes that break no contract, so that another problem than the intended one would be solved.

They only warn: what looks like one may be a valid problem's own business.
"""

import dis
import inspect
import warnings
from collections import Counter
from difflib import get_close_matches
from types import CodeType

from ..problem import Problem, defines, has_constraints, has_transition, takes

_SIGNATURES = {
    "initial_state": "(z)",
    "factors": "(t, w)",
    "drift": "(t, x, a, s)",
    "diffusion": "(t, x, s, dw, dw_private)",
    "running_reward": "(t, x, a, s)",
    "terminal_reward": "(x, s)",
    "best_control": "(t, x, p, s)",
    "constraints": "(t, x, a, s)",
    "transition": "(t, x, a, s, news)",
}
_OTHER_WORDS = {
    "running_reward": "running_cost stage_cost stage_reward instantaneous_cost cost reward utility lagrangian",
    "terminal_reward": "terminal_cost final_cost final_reward terminal terminal_value terminal_condition payoff",
    "diffusion": "sigma volatility noise",
    "factors": "exogenous signals",
    "constraints": "limits bounds",
}
_DISCOUNTS = ("discount", "discount_factor", "discount_rate", "discounting")
_CONTROLS = ("a", "u", "action", "control")
_USE_TRANSITION = (
    "If the control acts on the noise, write transition(t, x, a, s, news) in place of drift and diffusion."
)
_ALIKE = 0.8  # similarity at which a name is taken for a misspelling


def check_intent(problem: Problem) -> None:
    for message in _suspicions(problem):
        warnings.warn(f"deepshjb: {type(problem).__name__}.{message}", stacklevel=2)


def control_in_diffusion(problem: Problem) -> str | None:
    """Advice, if `diffusion` expects the control."""
    if takes(problem, "diffusion", 6):
        return f"It takes (t, x, s, dw, dw_private), and no control. {_USE_TRANSITION}"
    code = getattr(problem.diffusion, "__code__", None)
    names = list(inspect.signature(problem.diffusion).parameters) if code else []
    if code and names[2:] and names[2] in _CONTROLS and _loads(code)[names[2]]:
        return f"Its third argument is the factors s, not the control `{names[2]}`. {_USE_TRANSITION}"
    return None


def _suspicions(problem: Problem) -> list[str]:
    own = {k: v for kind in type(problem).__mro__[::-1] if kind not in Problem.__mro__ for k, v in vars(kind).items()}
    own = {name: member for name, member in own.items() if member is not getattr(Problem, name, None)}
    functions = {name: getattr(member, "fget", getattr(member, "__func__", member)) for name, member in own.items()}
    codes = {name: inspect.unwrap(f).__code__ for name, f in functions.items() if inspect.isfunction(f)}
    read: Counter[str] = sum((_loads(code, attributes=True) for code in codes.values()), Counter())
    present = {name for name in _SIGNATURES if hasattr(Problem, name) and defines(problem, name)}
    present |= {"constraints"} if has_constraints(problem) else set()
    present |= {"transition", "drift", "diffusion"} if has_transition(problem) else set()
    absent, found = [name for name in _SIGNATURES if name not in present], []
    for name in (name for name in codes if not read[name] and name not in present and not name.startswith("_")):
        meant = [m for m in absent if name.lower() in _OTHER_WORDS.get(m, "").split()]
        if name == "transition":
            found.append("transition is never called, since there is a drift. Keep one of them.")
        elif meant := meant or get_close_matches(name.lower(), absent, 1, _ALIKE):
            sign = ", which is maximised: change a cost's sign" * ("cost" in name.lower())
            found.append(f"{name} is never called. The solver calls {meant[0]}{_SIGNATURES[meant[0]]}{sign}.")
    # An argument that is only stored is loaded once.
    built = _loads(codes["__init__"]) if "__init__" in codes else Counter()
    for name in _DISCOUNTS:
        if hasattr(problem, name) and not read[name] and built[name] < 2:
            found.append(f"{name} is never read, so nothing is discounted. Pass discount= to super().__init__.")
    if advice := control_in_diffusion(problem):
        found.append(f"diffusion: {advice}")
    return found


def _loads(code: CodeType, *, attributes: bool = False) -> Counter[str]:
    """How often a function reads each of its variables, or each attribute of anything."""
    kinds = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "LOAD_CONST") if attributes else ("LOAD_FAST", "LOAD_DEREF")
    values = [op.argval for op in dis.get_instructions(code) if any(kind in op.opname for kind in kinds)]
    names = Counter(
        n for value in values for n in (value if isinstance(value, tuple) else [value]) if isinstance(n, str)
    )
    return sum((_loads(inner, attributes=attributes) for inner in code.co_consts if isinstance(inner, CodeType)), names)
