"""Saying what is wrong with a line that is not valid TOML, in the terms of whoever typed it."""

import re
import unicodedata

_QUOTED = re.compile(r"\"(?:[^\"\\]|\\.)*\"|'[^']*'")
_GENERAL = "Fix that line; text needs straight quotes."


def advice_for(text: str, error: Exception) -> str:
    """The fix for the line that the parser's error names."""
    lines, at = text.split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[int(at[1]) - 1] if at and int(at[1]) <= len(lines) else lines[-1]
    bare = _QUOTED.sub('""', line).partition("#")[0].rstrip("\r")
    for character in bare:
        if not character.isascii() and (advice := _odd_character(character)):
            return advice
    if percent := re.search(r"(-?\d+(?:\.\d+)?)\s*%", bare):
        return (
            f"A number cannot have a % sign. Write {float(percent[1]) / 100:g} for a share, such "
            f"as power or a change, and {percent[1]} for a metric in percent, such as mape."
        )
    if re.search(r"=\s*-?\d+,\d+\s*$", bare):
        return "A number cannot have a comma. Use a decimal point, and no thousands separator."
    if re.search(r"[=\[,]\s*-?\.\d", bare):
        return "A number needs a digit before its point, as in 0.8."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", bare):
        return "Write true and false in lower case."
    if re.fullmatch(r"\s*\[+require\]+\s*", bare):
        return "Begin every requirement with [[require]], in double brackets."
    return _GENERAL


def _odd_character(character: str) -> str | None:
    """Word processors and web pages put these in, and they look like the plain ones."""
    kind, name = unicodedata.category(character), unicodedata.name(character, "").lower()
    if kind == "Zs":
        name = "non-breaking space" if "no-break" in name else f"special space ({name})"
        return f"That line has a {name}, as pasted text often does. Retype its spaces."
    if kind == "Cf":
        return f"That line has an invisible character ({name}). Retype the line."
    if kind == "Pd" or name == "minus sign":
        return f"That line has {character} in place of a plain minus. Retype it as -."
    if kind in ("Pi", "Pf"):
        return 'That line has curly quotes, and text needs straight quotes: ".'
    return None
