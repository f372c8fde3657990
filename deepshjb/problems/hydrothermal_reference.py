"""The cuts' own bound is this problem's reference: its draws are the whole law."""

from .hydrothermal import Hydrothermal


def reference(problem: Hydrothermal) -> None:
    return None
