"""The engine traces one step of PyTorch code, and runs it natively over all steps and paths. See docs/engine.md."""

from .flow import is_traced, leave_to_torch, may_look, repeat, untraced
from .kernel import Input, Loop, Shared, fixed
from .scan import Engine, gradients, in_torch

__all__ = [
    "Engine",
    "Input",
    "Loop",
    "Shared",
    "fixed",
    "gradients",
    "in_torch",
    "is_traced",
    "leave_to_torch",
    "may_look",
    "repeat",
    "untraced",
]
