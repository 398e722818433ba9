import pytest

from twinopt import InputError
from twinopt.engine.files.text import decode, read_text

TEXT = "größe = 1\nrule = 'café €'\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_form_and_line_end_gives_the_same_text(encoding, mark, end):
    assert decode((mark + TEXT.replace("\n", end)).encode(encoding)) == TEXT


def test_a_guessed_code_page_is_reported_with_a_word_to_check(tmp_path):
    path = tmp_path / "café line.toml"
    path.write_bytes(TEXT.encode("cp1252"))
    notes = []
    assert read_text(path, limit=100, notes=notes) == TEXT
    assert notes == [f"{path}: line 1: not UTF-8, so read as cp1252; if 'größe' is wrong, save the file as UTF-8"]


def test_a_named_code_page_is_used_but_a_byte_order_mark_overrules_it():
    assert decode("počet".encode("cp1250"), "cp1250") == "počet"
    assert decode("počet".encode("utf-8-sig"), "cp1250") == "počet"


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (b"PK\x03\x04\x14\x00", None, "workbook"),
        (bytes(range(256)), None, "binary"),
        (b"a" * 1001, None, "larger than 1,000 bytes"),
        (b"a\n\xe9", "utf-8", "line 2: the text is not valid utf-8"),
        (b"a", "klingon", "unknown encoding"),
        (b"a", "hex", "unknown encoding"),
    ],
)
def test_what_is_not_text_is_refused_with_its_cause(tmp_path, data, encoding, cause):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "f", limit=1000, encoding=encoding)


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "none", limit=10)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, limit=10)
