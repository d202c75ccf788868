"""Messages as plain data, for JSON."""

from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

__all__ = ["to_plain"]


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
