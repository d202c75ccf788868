"""The one place where a user's file becomes text, and where text becomes a file."""

import codecs
import os
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from os import PathLike
from pathlib import Path

from pecmp.errors import InputError, PecmpError

MAX_FILE_BYTES = 16 * 2**20

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PACKED = (
    (b"PK\x03\x04", "a spreadsheet or a zip archive", "save the sheet as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an Excel or other Office file", "save the sheet as CSV"),
    ((b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY"), "compressed", "unpack it"),
)
_XML_ENCODING = re.compile(rb"""<\?xml [^>]{0,80}encoding=["'](iso-8859-\d+|windows-125\d)""", re.I)


def read_bytes(path: str | PathLike[str], limit: int = MAX_FILE_BYTES) -> bytes:
    if "\0" in str(path):
        raise InputError.of(f"{str(path)!r} cannot be a path", "remove the null character")
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise _unreadable(path, error) from error
    if len(data) > limit:
        cause = f"is larger than the limit of {limit / 2**20:g} MiB"
        raise InputError.of(cause, "check that this is the right file", str(path))
    return data


def find_files(folder: Path, pattern: str) -> list[Path]:
    """Unlike a glob, it does not take a folder that may not be read for an empty one."""
    try:
        return sorted(file for file in folder.iterdir() if fnmatchcase(file.name, pattern))
    except OSError as error:
        raise _unreadable(folder, error) from error


def _unreadable(path: str | PathLike[str], error: OSError) -> InputError:
    remedy = "check the path and its permissions"
    if isinstance(error, PermissionError):
        remedy += f": user {os.geteuid()} must be able to enter its folders and read it"
    return InputError.of(f"cannot be read ({error.strerror})", remedy, str(path))


def decode(data: bytes, file: str) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32 and turns every kind of line end into a newline."""
    for start, what, remedy in _PACKED:
        if data.startswith(start):
            raise InputError.of(f"is not a text file, but {what}", remedy, file)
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


def make_folder(path: Path) -> None:
    """Makes sure that files can be written in `path`."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"cannot be made a folder ({error.strerror})"
        raise InputError.of(cause, "choose another place", str(path)) from error
    if not os.access(path, os.W_OK | os.X_OK):
        raise InputError.of("is not writable", "choose another place", str(path))


def write_text(path: Path, text: str) -> None:
    """Replaces a file in one step, so that a full disk leaves the old one as it was."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_text(text, encoding="utf-8")
        else:
            make_folder(path.parent)
            _replace(path.resolve(), text)
    except OSError as error:
        cause = f"cannot write {path} ({error.strerror})"
        raise PecmpError(cause, remedy="choose another place") from error


def _replace(path: Path, text: str) -> None:
    partial = path.with_name(f".{os.urandom(8).hex()}.part")
    try:
        with partial.open("x", encoding="utf-8") as file:
            file.write(text)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format starts with an ASCII character, so a zero byte gives unmarked UTF-16 away.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    if declared := _XML_ENCODING.match(data):
        with suppress(LookupError):
            return codecs.lookup(declared[1].decode()).name
    return "utf-8"
