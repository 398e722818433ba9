"""Numbers as people write them: with a decimal point or a decimal comma, and perhaps with thousands set apart."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

LONGEST_NUMBER = 400

_GAP = " \u00a0\u202f\u2009'\u2019"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?:[{_GAP}]\d{{3}})+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if other == "," else ""
    whole = rf"(?P<whole>\d*|{grouped}{lakhs})"
    # Fortran writes its exponent with a D.
    return re.compile(rf"(?P<sign>[-+]?){whole}(?:[{mark}](?P<part>\d*))?(?:[eEdD](?P<power>[-+]?\d{{1,3}}))?", re.A)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = re.compile(r"-?\d{1,40}(\.(\d{1,2}|\d{4,40}))?", re.A)
_DIGIT = re.compile(r"\d")
_WORD = re.compile(r"[a-zA-Z]{2}")
_WIDE = re.compile("[\uff0b-\uff19]+")
_CURRENCY = re.compile(r"(?:^|(?<=^[-(]))[$€£¥]\s?|\s?[$€£¥]$")
_ACCOUNTING = re.compile(r"\((\d[^()]*)\)|(\d.*\d)-")
_MINUS = str.maketrans("\u2212\u2013", "--")


def parse_number(text: str) -> dict[str, Decimal]:
    """The value of `text` for each decimal mark under which it is a number. They differ only for the likes of 1,234."""
    if _PLAIN.fullmatch(text):
        return {".": Decimal(text)} if "." in text else dict.fromkeys(".,", Decimal(text))
    if len(text) > LONGEST_NUMBER or not _DIGIT.search(text) or _WORD.search(text):
        return {}
    # Full-width digits become plain ones, but 10² must not become 102.
    text = _WIDE.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
    text = _CURRENCY.sub("", text.strip().translate(_MINUS), count=1)
    if negative := _ACCOUNTING.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    found = {}
    for mark, grammar in _GRAMMARS.items():
        match = grammar.fullmatch(text)
        if match and (match["whole"] or match["part"]) and not (match["power"] and re.search(r"\D", match["whole"])):
            digits = re.sub(r"\D", "", match["whole"]) or "0"
            found[mark] = Decimal(f"{match['sign']}{digits}.{match['part'] or ''}e{match['power'] or 0}")
    return found


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers prove to be in use. Empty if one of them is no number."""
    marks: set[str] = set()
    for text in set(texts) - {""}:
        found = parse_number(text)
        if not found:
            return set()
        if len(found) == 1:
            marks.update(found)
    return marks
