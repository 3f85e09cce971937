"""The one place that reads and decodes users' text files."""

import codecs
import os
import re

from genroutd.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, the zero bytes of the first two characters give a wide encoding away.
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\xd0\xcf\x11\xe0")


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with "\\n" ending its lines."""
    return decode(read_bytes(path, limit), os.fspath(path))


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            # A pipe or a device has no size, so the read is bounded too.
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{name!r}: not a file name") from None
    if too_large or len(data) > limit:
        raise InputError(f"{name}: larger than the limit of {limit:,} bytes")
    return data


def lacks_encoding(data: bytes) -> bool:
    """Tell whether text is in some code page. UTF-8 with a damaged byte is not."""
    if data.isascii() or _evident_encoding(data):
        return False
    damaged = data.decode("utf-8", "surrogateescape")
    strays = re.search("[\udc80-\udcff]", damaged)
    return bool(strays) and not re.search("[^\0-\x7f\udc80-\udcff]", damaged)


def _evident_encoding(data: bytes) -> str | None:
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    return marked or _ZEROS.get(tuple(byte == 0 for byte in data[:4]))


def decode(
    data: bytes, name: str, declared: str = "utf-8", advice: str = "save the file as UTF-8"
) -> str:
    """Decode by the byte-order mark, or else as `declared`."""
    if data.startswith(_ARCHIVES):
        raise InputError(f"{name}: a compressed file or a workbook; unpack it, or save it as text")
    encoding = _evident_encoding(data) or declared
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{name}: line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}; "
            + advice
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(f"{name}: unknown encoding {encoding!r}") from None
    # DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}: line {line}: a zero byte; this is not a text file")
    return text
