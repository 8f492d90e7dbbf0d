"""Reading a user's text file, in the encodings that editors and spreadsheets write."""

import codecs
import re
import unicodedata
from pathlib import Path

from simbench.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = b"" if (is_large := path.stat().st_size > most) else file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    if is_large or len(raw) > most:
        raise InputError(f"{path}: this is above the limit of {most / 1e6:g} MB. Split it.")
    return raw


def decode(path: Path, raw: bytes) -> str:
    """By byte-order mark, else as UTF-8, else as a Windows code page; lines end in a newline."""
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    start = raw[:2000]
    for name, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(start) / 4:  # UTF-16 without its mark
            marked.append(name)
    for encoding in marked[:1] or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and re.search("[^\0-\x7f]", raw.decode(errors="ignore")):
                line = raw.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path}, line {line}: this is neither UTF-8 nor Windows-1252 text. Retype "
                    "its accented letters, or save the file as UTF-8."
                ) from None
            continue
        if "\0" not in text:
            text = unicodedata.normalize("NFC", text)
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")
    raise InputError(f"{path}: this is not text in a known encoding. Save it as UTF-8 text.")
