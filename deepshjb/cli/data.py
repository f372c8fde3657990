"""The config's `data` keys: a file, and how to read it."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import DataError, SettingsError, suggest
from ..series.options import Options
from ..series.table import Series, read

if TYPE_CHECKING:
    from ..problem import Problem

KEYS = ["path", *(f.name for f in fields(Options))]


def options_from(section: object) -> Options:
    if not isinstance(section, dict):
        raise SettingsError(f"data must be a group of keys such as data.path, found {section!r}")
    for key in section.keys() - KEYS:
        raise SettingsError(f"unknown key data.{key}. {suggest(key, KEYS)}")
    try:
        return Options(**{key: value for key, value in section.items() if key != "path" and value is not None})
    except DataError as error:
        raise SettingsError(f"data.{error}") from error


def series_from(section: dict[str, Any]) -> Series | None:
    """What the file holds, if the section names one."""
    options = options_from(section)
    if section.get("path") is None:
        if options != Options():
            raise SettingsError("data.path is missing, but other keys of data say how to read it")
        return None
    try:
        return read(Path(str(section["path"])).expanduser(), options)
    except DataError as error:
        raise DataError(
            f"{error} Here each option is written data.OPTION=VALUE." if "=" in str(error) else str(error)
        ) from error


def series_of(config: dict[str, Any]) -> Series | None:
    """For a new run. The config gets the file's absolute path, so that the run can be resumed from any folder."""
    if series := series_from(data := config.get("data") or {}):
        config["data"] = data | {"path": str(Path(str(data["path"])).expanduser().absolute())}
    return series


def series_if_present(config: dict[str, Any]) -> Series | None:
    """For a resumed run. Without its file, that goes on from its own copy of the numbers."""
    data = config.get("data") or {}
    return series_from(data) if data.get("path") and Path(data["path"]).exists() else None


def labelled(problem: "Problem", series: Series) -> "Problem":
    """Its scenarios get the file's names and times."""
    from ..problem import scenarios_of

    if scenarios := scenarios_of(problem):
        scenarios._label(series.names, series.times)
    return problem
