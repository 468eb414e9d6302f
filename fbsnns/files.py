"""Writes that either finish or leave what was there before."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import tensorflow as tf

PARTIAL = ".partial-"


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Whether this process is the one of its cluster that writes."""
    return bool(strategy.extended.should_checkpoint)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a path to write a file or folder to, which then takes the place of `path`."""
    partial = path.with_name(PARTIAL + path.name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove(partial)
        yield partial
        if partial.is_dir():
            remove(path)
        else:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, tf.errors.ResourceExhaustedError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OSError(
            f"Could not write {path}: {cause}. What was saved before is intact; "
            "make room or fix the folder, then run the same command again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            remove(partial)
