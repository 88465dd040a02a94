"""The command lines that made a subject's results, or a flat folder's."""

from contextlib import suppress
from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._writing import write_json


def read_commands(store: Store) -> list[str]:
    """The latest last. Results of version 0.1.0, or of people's own workflows, have none."""
    with suppress(InputError, KeyError, TypeError):
        return [str(command) for command in read_json(_path(store))["Commands"]]
    return []


def record_command(store: Store, command: str) -> None:
    if command:
        others = [earlier for earlier in read_commands(store) if earlier != command]
        write_json(_path(store), {"Commands": [*others, command]})


def _path(store: Store) -> Path:
    prefix = f"sub-{store.subject}_" if store.subject else ""
    return store.root / "logs" / f"{prefix}commands.json"
