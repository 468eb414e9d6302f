"""Whose a run folder is. `run.json` says so, and is written before all else."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from fbsnns.backend import files, formats
from fbsnns.equation.equation import Equation
from fbsnns.storage import records

_LOCK = ".lock"
_LITTER = {_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini"}


def stored(folder: Path) -> dict[str, Any] | None:
    """The folder's `run.json`, if it has one. A folder that holds anything else is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file.")
    names = {path.name for path in folder.glob("*") if not path.name.startswith(files.PARTIAL)}
    if "run.json" in names:
        return records.read(folder / "run.json")
    if strangers := sorted(names - _LITTER):
        raise ValueError(
            f"{folder} holds files that are not from a run, such as {strangers[0]}. "
            "Choose a new or empty folder."
        )
    return None


def require_own(
    folder: Path, theirs: dict[str, Any], ours: dict[str, Any], equation: Equation, typed: bool
) -> None:
    """Refuse the record of another run. `typed` says that the user chose a dtype."""
    if not formats.is_current(str(folder), theirs["format"]):
        theirs = formats.migrations().in_todays_terms(folder, theirs, ours, equation, typed)
    if theirs["equation"] != ours["equation"]:
        raise ValueError(
            f"{folder} holds a run of another problem; an edit to the equation makes it "
            "another. Choose a new folder."
        )
    require_same(folder, theirs["settings"], ours["settings"])


def live_functions(equation: Equation) -> str:
    """The names of those that are not frozen, so that no hash can show an edit to them."""
    return " and ".join(dict.fromkeys(f.name for f in equation.functions if f.is_live))


def require_same(folder: Path, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    for key, value in ours.items():
        if theirs.get(key) != value:
            raise ValueError(
                f"{folder} holds a run with other settings: its {key} is "
                f"{theirs.get(key)!r}, not {value!r}. Choose a new folder."
            )


@contextlib.contextmanager
def claimed(folder: Path, record: dict[str, Any]) -> Iterator[None]:
    """Hold the folder against other writers. A file system's own lock ends with the process."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing {folder}. Wait for it, or choose a new folder. If it was "
            f"killed on another machine, delete {folder / _LOCK}."
        ) from None
    try:
        if found := stored(folder):  # Another process may have come first.
            require_same(folder, found, record)
        else:
            records.write(folder / "run.json", record)
        yield
    finally:
        lock.release()
