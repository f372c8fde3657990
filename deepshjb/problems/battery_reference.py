"""Data have no known optimum. The certificate gives the perfect-foresight bound instead."""

from .battery import Battery


def reference(problem: Battery) -> None:
    return None
