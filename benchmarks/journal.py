"""A file of results, one JSON line each, from which a long run resumes."""

import json
import subprocess
from pathlib import Path
from typing import Any


def commit() -> str:
    """Return the commit that is checked out, marked if the files differ from it."""
    command = ["git", "describe", "--always", "--dirty", "--exclude", "*"]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    return done.stdout.strip() or "unknown"


def saved(path: Path) -> dict[tuple[Any, ...], dict[str, Any]]:
    """Return the results by their settings. A line cut short by a crash is passed over."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {
        tuple(key): result
        for key, result in (json.loads(line) for line in lines if line.endswith("}]"))
    }


def store(path: Path, settings: tuple[Any, ...], result: dict[str, Any]) -> None:
    """Add a result, in place of any line that a crash cut short."""
    with path.open("a+b") as file:
        file.seek(0)
        file.truncate(file.read().rfind(b"\n") + 1)
        file.write(json.dumps([settings, result], separators=(",", ":")).encode() + b"\n")
