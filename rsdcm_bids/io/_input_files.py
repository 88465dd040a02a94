"""The first check on any file that a user names."""

from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids.io._files import require_content


def require_file(path: str | Path) -> Path:
    """Return the path of a file that has content, or say why it has none."""
    path = Path(path)
    require_content(path)
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")
    return path
