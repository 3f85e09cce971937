"""The one place that reads and decodes users' text files."""

import json
import os

from genroutd.errors import InputError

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
    if data.startswith(_ARCHIVES):
        raise InputError(f"{name}: a compressed file or a workbook; unpack it, or save it as text")
    return data


def decode(
    data: bytes, name: str, declared: str = "utf-8", advice: str = "save the file as UTF-8"
) -> str:
    """Decode any form of Unicode. `declared` is for bytes that show no form of their own."""
    form = json.detect_encoding(data)
    encoding = declared if form == "utf-8" else form.removesuffix("-sig")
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
    return tidy(text, name)


def tidy(text: str, name: str) -> str:
    """Return decoded text with no mark, and with "\\n" ending its lines."""
    # DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}: line {line}: a zero byte; this is not a text file")
    return text
