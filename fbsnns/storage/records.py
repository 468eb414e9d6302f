"""The JSON files of a run folder."""

import json
from pathlib import Path
from typing import Any

from fbsnns.backend import files, formats

REWRITE = (
    "Delete summary.json and solve again: the folder is then rewritten from its last checkpoint."
)
_REMEDIES = {
    "summary.json": REWRITE,
    "run.json": "Restore it from a copy, or solve into a new folder. A finished result still opens "
    "with fbsnns.load.",
}
_RUN_FIELDS = {"equation": str, "settings": dict, "resolved": dict}


def read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(_damaged(path, error)) from None
    if not isinstance(content, dict) or "format" not in content:
        raise ValueError(_damaged(path, "it has no format number"))
    formats.is_current(str(path), content["format"])
    for key, kind in _RUN_FIELDS.items() if path.name == "run.json" else ():
        if not isinstance(content.get(key), kind):
            raise ValueError(_damaged(path, f"it lacks its {key}"))
    return content


def _damaged(path: Path, cause: object) -> str:
    return f"{path} is damaged, or fbsnns did not write it: {cause}. {_REMEDIES[path.name]}"


def write(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format": formats.FORMAT, **content}, indent=2, allow_nan=False)
    with files.atomic(path) as partial:
        partial.write_text(text + "\n", "utf-8")
