"""Typed records that are kept as JSON sidecars: their one reader and their one writer."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, Self, get_args, get_type_hints

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json
from rsdcm_bids.derivatives._formats import Sidecar, sidecar_path
from rsdcm_bids.derivatives._writing import plain

INLINE = ""
"""In place of a key: the nested record's own keys stand among those of the record that holds it."""


class MissingKey(InputError):
    """A sidecar is not of the kind that was asked for, or has lost a part."""


class _Field(NamedTuple):
    name: str
    key: str
    nested: "type[Record] | None"
    nullable: bool
    required: bool


@dataclass(frozen=True, kw_only=True)
class Record:
    """Each field is `Annotated[type, "KeyInTheSidecar"]`, and is written in its order.

    A field with a default may be absent from a sidecar. So give one to every field that is added
    after a release: what users have stored then still opens. Lists are held as tuples, and a
    nested record that is None has no keys.
    """

    def to_json(self) -> Sidecar:
        content: Sidecar = {}
        for name, key, nested, *_ in self._layout():
            value = getattr(self, name)
            if nested:
                value = {} if value is None else value.to_json()
            content |= value if key == INLINE else {key: plain(value)}
        return content

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Keys that the record does not know are passed over."""
        values = {}
        for name, key, nested, nullable, required in cls._layout():
            if key != INLINE and key not in content:
                if required:
                    raise MissingKey(key)
                continue
            value = content if key == INLINE else content[key]
            if nested is None:
                values[name] = _frozen(value)
            elif nullable and not any(field.key in value for field in nested._layout()):
                values[name] = None
            else:
                values[name] = nested.from_json(value)
        return cls(**values)

    @classmethod
    def read(cls, table: Path, content: Sidecar | None = None) -> Self:
        """From the sidecar of `table`, whose `content` may have been read already."""
        path = sidecar_path(table)
        try:
            return cls.from_json(read_json(path) if content is None else content)
        except MissingKey as key:
            raise InputError(f"{path} lacks {key}. Delete it and run the fit again.") from None

    @classmethod
    @cache
    def _layout(cls) -> list[_Field]:
        hints, layout = get_type_hints(cls, include_extras=True), []
        for field in fields(cls):
            hint, key = get_args(hints[field.name])
            kinds = get_args(hint) if isinstance(hint, UnionType) else (hint,)
            nested = next((k for k in kinds if isinstance(k, type) and issubclass(k, Record)), None)
            layout.append(
                _Field(field.name, key, nested, NoneType in kinds, field.default is MISSING)
            )
        return layout


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
