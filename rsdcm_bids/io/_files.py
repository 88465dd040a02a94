"""Files that appear whole or not at all."""

import hashlib
import json
import math
import os
import secrets
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError

UNFINISHED = ".part"
"""Ends the hidden name that a file has while it is written, so no search for results finds it."""


class NoContent(InputError):
    """A file is known by name only, so nothing can be said of what it holds."""


def write_bytes(path: Path, data: bytes) -> None:
    """Write `data` under another name, flush it to the disk, and only then rename it to `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}{UNFINISHED}")
    try:
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, json_bytes(content))


def json_bytes(content: Any) -> bytes:
    """Strict JSON: arrays become lists, and NaN becomes null."""
    return (json.dumps(_plain(content), indent=2, allow_nan=False) + "\n").encode()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path) -> dict[str, Any]:
    require_content(path)
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not readable JSON ({error}). Mend or restore it.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold one JSON object, in braces.")
    return content


def require_content(*paths: Path) -> None:
    """Refuse files that are absent, and links whose content was never fetched."""
    if links := [str(path) for path in paths if path.is_symlink() and not path.exists()]:
        raise NoContent(
            "Links without content. If this is a DataLad dataset, fetch them with: "
            f"datalad get {' '.join(links)}"
        )
    if absent := [str(path) for path in paths if not path.is_file()]:
        raise InputError(f"No such file: {', '.join(absent)}")


def file_digest(path: Path) -> str:
    """SHA-256 of the content. Sizes and times miss edits, and change with every copy."""
    require_content(path)
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
