"""JSON documents: topologies and plans gzipped, to send and store, and messages as plain data."""

import zlib
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from pecmp.errors import InputError

MAX_DOCUMENT_BYTES = 256 * 2**20
_GZIP = zlib.MAX_WBITS | 16


def pack(text: str) -> bytes:
    return zlib.compress(text.encode(), level=1, wbits=_GZIP)


def unpack(data: bytes, limit: int = MAX_DOCUMENT_BYTES) -> str:
    inflater = zlib.decompressobj(_GZIP)
    try:
        content = inflater.decompress(data, limit + 1)
        if len(content) > limit:
            cause = f"the document is larger than the limit of {limit / 2**20:g} MiB"
            raise InputError.of(cause, "split the fabric")
        if not inflater.eof:
            raise zlib.error("it is cut short")
        return content.decode()
    except (zlib.error, UnicodeDecodeError) as error:
        raise InputError.of(f"the document is damaged ({error})", "send gzipped UTF-8") from error


def to_plain(message: Message) -> dict[str, Any]:
    """Every field by its name: None if unset, and `PHASE_IDLE` as "idle".

    Protobuf's own JSON would turn a 64-bit version into a string.
    """
    plain: dict[str, Any] = {}
    field: Any
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.is_repeated:
            plain[field.name] = [_plain_value(field, item) for item in value]
        elif field.has_presence and not message.HasField(field.name):
            plain[field.name] = None
        else:
            plain[field.name] = _plain_value(field, value)
    return plain


def _plain_value(field: FieldDescriptor, value: Any) -> Any:
    if isinstance(value, Message):
        return to_plain(value)
    if field.enum_type:
        names = field.enum_type.values_by_number
        prefix = names[0].name.removesuffix("UNSPECIFIED")
        return names.get(value, names[0]).name.removeprefix(prefix).lower()
    return value
