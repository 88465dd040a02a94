"""From a file's bytes to its text, whatever the compression, encoding and line ends."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from rsdcm_bids._errors import InputError

# Ten million values at full precision. As Python strings they take five times as much memory.
MAX_TABLE_BYTES = 200 * 2**20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP = b"\x1f\x8b"
# Zip and so .xlsx, .xls, bzip2, xz and Zstandard.
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
# What other code pages turn into: a run of accents, or a capital or a sign inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[a-z][À-ÖØ-ÞŠŽŸŒ]|[A-Za-z][ƒ†‡ˆ‰‹›˜¡-¬¯¶¸¹¼-¿][a-z]|\ufffd"
)


def read_text(path: Path) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if its encoding had to be assumed."""
    raw, notes = _read_bytes(path), []
    if raw.startswith(_ARCHIVES):
        raise InputError(
            f"{path} is a workbook or an archive. Save the table as TSV or CSV, plain or gzipped."
        )
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", errors="replace")
        if not raw.decode("utf-8", errors="ignore").isascii() or _NOT_WESTERN.search(text):
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: this is not {encoding.upper()} text, and the file does not "
                "say what its encoding is. Save it as UTF-8 text."
            ) from error
        notes.append(f"{path.name} is not UTF-8, so its encoding was taken to be Windows-1252.")
    if "\0" in text:
        raise InputError(f"{path} is not a text table, or is damaged. Save it as TSV or CSV.")
    text = re.sub(r"\r+\n|\r", "\n", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFC", text), tuple(notes)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            is_packed = stream.peek(2).startswith(_GZIP)
            source = gzip.GzipFile(fileobj=stream) if is_packed else stream
            raw = bytearray()
            while len(raw) <= MAX_TABLE_BYTES and (block := source.read(2**20)):
                raw += block
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if len(raw) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_TABLE_BYTES // 2**20} MB, the limit for a text table. "
            "Check that it is the right file; save long series as .npy."
        )
    return bytes(raw)
