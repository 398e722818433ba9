"""The code page of what a program prints or writes, where the study names none."""

import json
import re

from twinopt.engine.files.text import encoding_of

# Two characters in a row, or one in quotes, from where Shift JIS keeps its kana and common kanji. In a Western code
# page these bytes are rare punctuation.
_PAIR = rb"[\x81-\x9f][\x40-\x7e\x80-\xfc]"
_JAPANESE = re.compile(rb'(?:%b){2}|"%b"' % (_PAIR, _PAIR))
# In these too a character may end in the byte of a backslash.
_DOUBLE_BYTE = ("cp932", "gbk", "cp950")


def code_page(data: bytes) -> str:
    """Unicode if it is that, or else Japanese if it shows it, or else whichever makes its JSON whole, or Western."""
    page = encoding_of(data)
    if page.startswith("utf"):
        return page
    if _JAPANESE.search(data) and _decoded(data, "cp932"):
        return "cp932"
    if b"\\" in data and b"{" in data and not _holds_json(data, page):
        return next((other for other in _DOUBLE_BYTE if _holds_json(data, other)), page)
    return page


def _decoded(data: bytes, page: str) -> str | None:
    try:
        return data.decode(page)
    except UnicodeDecodeError:
        return None


def _holds_json(data: bytes, page: str) -> bool:
    text = _decoded(data, page) or ""
    try:
        json.loads(text[text.find("{") : text.rfind("}") + 1])
    except (ValueError, RecursionError):
        return False
    return True
