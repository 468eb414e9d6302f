"""The JSON files of a run folder."""

import json
from pathlib import Path
from typing import Any

from fbsnns.backend import files
from fbsnns.training.configs import FORMAT, check_format

REWRITE = (
    "Delete summary.json and solve again: the folder is then rewritten from its last checkpoint."
)


def read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        remedy = f" {REWRITE}" if path.name == "summary.json" else ""
        raise ValueError(
            f"{path} is damaged, or fbsnns did not write it: {error}.{remedy}"
        ) from None
    check_format(str(path), content.get("format") if isinstance(content, dict) else None)
    return content


def write(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **content}, indent=2, allow_nan=False)
    with files.atomic(path) as partial:
        partial.write_text(text + "\n", "utf-8")
