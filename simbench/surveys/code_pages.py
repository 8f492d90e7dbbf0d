"""Telling the Windows code pages apart, by which of them turns a file's bytes into likely words."""

import re

_WESTERN = "cp1252"
# The accented letters of each language. A word takes all of its own from one language.
_ALPHABETS = {
    _WESTERN: (
        *("àâæçéèêëîïôœùûüÿ", "äöüß", "áéíñóúü", "àáâãçéêíóôõú", "àçèéìíïòóùú"),
        *("åäæéöøü", "áæðéíóöúýþ", "äõöšüž"),
    ),
    "cp1250": (
        *("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "ćčđšž", "ăâîşţ"),
        "äöüß",
    ),
    "cp1251": ("".join(map(chr, range(0x430, 0x460))),),
}
# What Central European letters look like when they are read as Western ones.
_UNLIKELY_IN_WESTERN = re.compile("[ìù][a-z]|[èø][aiouáíé]|^è[a-z]{4}|[aeiouy]ò$|ñ[^aeiou]|æ$")
_UNLIKELY_IN_CYRILLIC = re.compile("[a-z]")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_PUNCTUATION = "\xa0°µ²³±×·«»‘’“”„–—…€"  # noqa: RUF001
_MOST_WORDS = 5000


def likeliest_code_page(raw: bytes) -> str:
    """Western European, unless another gives fewer words that no language could have."""
    words = list({word: None for word in _WORD.findall(raw) if not word.isascii()})[:_MOST_WORDS]
    return min(_ALPHABETS, key=lambda page: sum(not _is_likely(word, page) for word in words))


def _is_likely(raw: bytes, page: str) -> bool:
    word = raw.decode(page, errors="replace").lower()
    if len(word) <= 3:  # a unit, such as m³ or °C
        word = word.strip(_PUNCTUATION)
    word = re.sub("[\xa0‘’“”„–—…]", " ", word)  # noqa: RUF001
    accented = {letter for letter in word if not letter.isascii()}
    if page == _WESTERN and _UNLIKELY_IN_WESTERN.search(word):
        return False
    if page == "cp1251" and accented and _UNLIKELY_IN_CYRILLIC.search(word):
        return False
    return any(accented <= set(alphabet) for alphabet in _ALPHABETS[page])
