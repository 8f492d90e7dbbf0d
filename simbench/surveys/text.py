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


def read_text(path: Path) -> str:
    """Decode by byte-order mark, else as UTF-8, else as Windows-1252; lines end in a newline."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    for encoding in marked[:1] or ["utf-8", "cp1252"]:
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
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path}: this is not text in a known encoding. Save it as UTF-8 text.")
