"""JSON data with NumPy arrays in it, as one `.npz` file. Its checksums reveal damage."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fbsnns.backend import files, formats

CONTENTS = "contents"  # The entry that holds the JSON. Each array has an entry of its own.
# What reading a damaged file can raise.
DAMAGE = OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile


def write(path: Path, contents: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def reference(array: np.ndarray | np.generic) -> Any:
        arrays[name := f"array{len(arrays)}"] = array
        return {"array": name}

    text = json.dumps({"format": formats.FORMAT, **contents}, default=reference)
    arrays[CONTENTS] = np.frombuffer(text.encode(), np.uint8)
    with files.atomic(path) as partial:
        np.savez(partial, **arrays)


def read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        contents = json.loads(
            stored[CONTENTS].tobytes(),
            object_hook=lambda part: stored[part["array"]] if set(part) == {"array"} else part,
        )
    formats.is_current(str(path), contents["format"])
    return contents
