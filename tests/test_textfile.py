import codecs
import gzip

import pytest

from genroutd.errors import InputError
from genroutd.textfile import read_text

TEXT = "a = 'Zürich'\nb = '東京'\n"


@pytest.fixture
def read(tmp_path):
    def read(data, limit=1000):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", limit)

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_form_reads_alike(read, encoding, mark, ending):
    assert read((mark + TEXT.replace("\n", ending)).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("one\ntwo\nZürich".encode("cp1252"), "line 3: byte 0xfc is not UTF-8"),
        (codecs.BOM_UTF16_LE + b"a\0b", "is not UTF-16"),
        (b"text\nmore\0", "line 2: a zero byte"),
        (gzip.compress(b"text", mtime=0), "compressed"),
        (b"x" * 1001, "larger than the limit of 1,000 bytes"),
    ],
)
def test_what_is_not_text_is_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_file_of_exactly_the_limit_is_read(read):
    assert read(b"abc", limit=3) == "abc"


def test_a_file_without_end_is_refused():
    with pytest.raises(InputError, match="larger than the limit"):
        read_text("/dev/zero", 1000)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="gone: No such file"):
        read_text(tmp_path / "gone", 10)
    with pytest.raises(InputError, match="Is a directory"):
        read_text(tmp_path, 10)
