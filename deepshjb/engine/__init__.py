"""The engine traces one step of PyTorch code, and runs it natively over all steps and paths. See docs/engine.md."""

from .flow import for_each, is_traced, may_hurry, may_look, repeat, require, row, untraced
from .graph import Untraceable
from .kernel import Input, Loop, Shared, fixed
from .scan import Engine, gradients, in_torch

__all__ = [
    "Engine",
    "Input",
    "Loop",
    "Shared",
    "Untraceable",
    "fixed",
    "for_each",
    "gradients",
    "in_torch",
    "is_traced",
    "may_hurry",
    "may_look",
    "repeat",
    "require",
    "row",
    "untraced",
]
