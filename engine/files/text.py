"""Text from the bytes that editors, spreadsheets and Windows programs save."""

import codecs
import os
import re
import unicodedata
from collections.abc import Collection
from typing import TypeAlias

from twinopt.engine.errors import InputError, at, shorten

PathLike: TypeAlias = str | os.PathLike[str]

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
WESTERN = "cp1252"
CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "iso8859-2", "iso8859-15", "cp850", "cp852", "cp866", "mac-roman"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document (.xls)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "rich text",
}
_SAMPLE = 1 << 16


def read_bytes(path: PathLike, *, limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    too_large = InputError(f"{path}: the file is larger than {size_of(limit)}, which is the limit; make it smaller")
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file")
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise too_large
            # A pipe or a device states no size.
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}); check the path and its permissions") from None
    if len(data) > limit:
        raise too_large
    return data


def size_of(count: int) -> str:
    """A limit in bytes, as a message gives it."""
    for unit, name in ((1 << 20, "MiB"), (10**6, "MB"), (1 << 10, "KiB")):
        if count % unit == 0:
            return f"{count // unit:,} {name}"
    return f"{count:,} bytes"


def read_text(path: PathLike, *, limit: int, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """The text of a file, as `decode` gives it. If its code page had to be guessed, `notes` gains a line on that."""
    data = read_bytes(path, limit=limit)
    with at(path):
        text = decode(data, encoding)
    if notes is not None and encoding is None and (doubt := encoding_warning(text, encoding_of(data))):
        notes.append(f"{path}: {doubt}")
    return text


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with no byte-order mark, and with every line ending in a line feed."""
    return with_line_feeds(decode_verbatim(data, encoding_of(data, encoding)))


def with_line_feeds(text: str) -> str:
    # Windows doubles the carriage return when a program writes CRLF to a file opened as text.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode_verbatim(data: bytes, encoding: str) -> str:
    """Text with its line ends as they are."""
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"this is {kind}, not plain text; save it as CSV or text in UTF-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" not in data or encoding.startswith("utf"):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line}: the text is not valid {encoding}; save the file as UTF-8") from None
        text = "\0"
    if "\0" in text:
        raise InputError("this is binary data, not plain text; save it as CSV or text in UTF-8")
    # Files joined end to end have a mark at each seam, and DOS programs end a file with Ctrl-Z.
    return text.replace("\n\ufeff", "\n").lstrip("\ufeff").removesuffix("\x1a")


def encoding_of(data: bytes, given: str | None = None, known: Collection[str] = ()) -> str:
    """The encoding of `data`. Nothing marks a code page, so it is the one that spells most of the `known` words."""
    if marked := next((name for mark, name in MARKS.items() if data.startswith(mark)), None):
        return marked
    if given is not None:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {shorten(given)!r}; give one such as utf-8 or cp1250") from None
        return given
    if wide := wide_encoding(data):
        return wide
    try:
        data.decode()
    except UnicodeDecodeError:
        words = {fold(word) for word in known if not word.isascii()}
        spelt = {page: fold(data[:_SAMPLE].decode(page, "replace")) for page in CODE_PAGES if words}
        page = max(spelt, key=lambda page: sum(word in spelt[page] for word in words), default=WESTERN)
        # Latin-1 also has a reading for the five bytes that Windows-1252 leaves out.
        return "latin-1" if page == WESTERN and re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else page
    return "utf-8"


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the start of `data` shows it by a mark or by where its zero bytes fall."""
    for mark, name in MARKS.items():
        if data.startswith(mark):
            return None if name == "utf-8" else name
    sample = data[:4096]
    zeros = [sample[offset::4].count(0) / max(len(sample[offset::4]), 1) for offset in range(4)]
    for low, high, order in ((0, 1, "le"), (3, 2, "be")):
        if zeros[low] < 0.2 and zeros[3 - low] == 1 and zeros[3 - high] > 0.8 and zeros[high] > 0.3:
            return f"utf-32-{order}"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > 0.6 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def encoding_warning(text: str, encoding: str) -> str | None:
    """What to tell a user whose file was read in a guessed code page."""
    word = None if encoding.startswith("utf") else re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    if word is None:
        return None
    line = text.count("\n", 0, word.start()) + 1
    return f"line {line}: not UTF-8, so read as {encoding}; if {word[0]!r} is wrong, save the file as UTF-8"


def identifier(name: str) -> str:
    """A name that an expression can use: `Mean wait (min)` becomes `Mean_wait_min`."""
    name = name if name.isascii() else unicodedata.normalize("NFKC", name)
    return name if name.isidentifier() else re.sub(r"^(?=\d|$)", "_", re.sub(r"\W+", "_", name).strip("_"))


def fold(text: str) -> str:
    """A name without what people vary freely: letter case, spaces, brackets and the way accents are composed."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def without_unit(heading: str) -> str:
    """`level` for `level (m)` or `level [m]`."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", heading)
