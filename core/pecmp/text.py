"""The one place where a user's file becomes text."""

import codecs
from os import PathLike

from pecmp.errors import InputError

MAX_FILE_BYTES = 16 * 2**20

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: str | PathLike[str], limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
        raise InputError.of(cause, "check the path and its permissions", str(path)) from error
    if len(data) > limit:
        cause = f"is larger than the limit of {limit / 2**20:g} MiB"
        raise InputError.of(cause, "check that this is the right file", str(path))
    return data


def decode(data: bytes, file: str) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32 and turns every kind of line end into a newline."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        cause = f"byte 0x{data[error.start]:02x} is not {encoding.removesuffix('-sig').upper()}"
        raise InputError.of(cause, "save the file as UTF-8", file, line) from error
    if "\0" in text:
        raise InputError.of("is not a text file", "check that this is the right file", file)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: str | PathLike[str], limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), str(path))


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format starts with an ASCII character, so a zero byte gives unmarked UTF-16 away.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
