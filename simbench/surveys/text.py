"""Reading a user's text file, in the encodings that editors and spreadsheets write."""

import codecs
import re
import unicodedata
from pathlib import Path

from simbench.errors import InputError
from simbench.surveys.code_pages import likeliest_code_page

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CHANCE_PAIRS = 5  # a code page has at least this many stray bytes for each pair that is UTF-8


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = b"" if (is_large := path.stat().st_size > most) else file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    if is_large or len(raw) > most:
        raise InputError(f"{path}: this is above the limit of {most / 1e6:g} MB. Split it.")
    return raw


def decode(path: Path, raw: bytes, encoding: str | None = None) -> str:
    """As stated, or else by `encoding_of`. Lines end in a newline."""
    try:
        text = raw.decode(encoding or encoding_of(path, raw))
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        kind = encoding or "a known encoding"
        raise InputError(f"{path}: this is not text in {kind}. Save it as UTF-8 text.")
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")


def encoding_of(path: Path, raw: bytes) -> str:
    """By byte-order mark, else UTF-8, else a Windows code page."""
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    start = raw[:2000]
    for name, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(start) / 4:  # UTF-16 without its mark
            marked.append(name)
    if marked:
        return marked[0]
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        # By chance, a pair of a code page's letters can be UTF-8. Mixed files have many such.
        valid = len(re.findall("[^\0-\x7f]", raw.decode(errors="ignore")))
        if _CHANCE_PAIRS * valid >= raw.decode(errors="replace").count("\ufffd"):
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: this is neither UTF-8 nor Windows-1252 text. Retype its "
                "accented letters, or save the file as UTF-8."
            ) from None
        page = likeliest_code_page(raw)
        return "latin-1" if "\ufffd" in raw.decode(page, errors="replace") else page
    return "utf-8"
