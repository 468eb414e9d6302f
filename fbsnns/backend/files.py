"""Writes that either finish or leave what was there before, even if the power fails."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import tensorflow as tf

PARTIAL = ".partial-"


def located(path: str | os.PathLike[str]) -> Path:
    """A user's path, with `~` for the home folder."""
    return Path(path).expanduser()


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Whether this process is the one of its cluster that writes."""
    return bool(getattr(strategy.extended, "should_checkpoint", True))


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    if path.is_dir():
        with contextlib.suppress(OSError):  # Windows and some shares cannot sync a folder.
            _flush(path, os.O_RDONLY)
    else:
        _flush(path, os.O_RDWR)


def _flush(path: Path, mode: int) -> None:
    handle = os.open(path, mode)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a path to write a file or folder to, which then takes the place of `path`."""
    partial = path.with_name(PARTIAL + path.name)
    # No rename can replace a folder, so the old one stands aside until the new is in place.
    aside = path.with_name(f"{PARTIAL}old-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _bring_back(aside, path)
        remove(partial)
        yield partial
        for part in (*partial.rglob("*"), partial):
            sync(part)
        if partial.is_dir() and path.exists():
            path.replace(aside)
        partial.replace(path)
        sync(path.parent)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(
            f"Could not write {path}: {cause}. What was saved before is intact; "
            "make room or fix the folder, then run the same command again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            _bring_back(aside, path)
            remove(partial)


def _bring_back(aside: Path, path: Path) -> None:
    if aside.exists() and not path.exists():
        aside.replace(path)
    remove(aside)
