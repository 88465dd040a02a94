"""The command lines that made what a page shows."""

from contextlib import suppress
from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json
from rsdcm_bids.derivatives._writing import write_json


def read_commands(page: Path) -> list[str]:
    """The latest last. Results of version 0.1.0, or of people's own workflows, have none."""
    with suppress(InputError, KeyError, TypeError):
        return [str(command) for command in read_json(_path(page))["Commands"]]
    return []


def record_command(page: Path, command: str) -> None:
    if command:
        others = [earlier for earlier in read_commands(page) if earlier != command]
        write_json(_path(page), {"Commands": [*others, command]})


def _path(page: Path) -> Path:
    return page.parent / "logs" / f"{page.stem}_commands.json"
