"""One view of any problem: where its paths come from, its step, its rewards and its admissible controls."""

from .view import Model, News

__all__ = ["Model", "News"]
