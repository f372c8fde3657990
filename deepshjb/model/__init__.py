"""One view of any problem: where its paths come from, its step, its rewards and its admissible controls."""

from .noise import News
from .view import Model

__all__ = ["Model", "News"]
