"""Describes the commands, the gRPC API and the metrics of a release, a line for each promise."""

import re
from importlib import import_module

from typer.main import get_command

from pecmp_cli.main import build_app

PROTO_FILES = ("leader", "node", "operator", "probe", "rotor", "table")


def commands(command=None, name="pecmp"):
    command = command or get_command(build_app())
    yield name
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{name} {word}")
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    for one in command.params:
        flags = [f"#{arguments.index(one) + 1}"] if one in arguments else one.opts
        for flag in (*flags, *one.secondary_opts):
            yield from (f"{name} {flag} {fact}" for fact in _facts(one))


def _facts(parameter):
    yield "is a flag" if getattr(parameter, "is_flag", False) else "takes a value"
    yield "is required" if parameter.required else f"defaults to {parameter.default}"
    if parameter.multiple or parameter.nargs != 1:
        yield f"repeats ({parameter.nargs})"
    if parameter.envvar:
        yield f"reads {parameter.envvar}"
    for choice in getattr(parameter.type_descriptor.annotation, "__members__", {}).values():
        yield f"accepts {choice.value}"


def grpc_api():
    for name in PROTO_FILES:
        file = import_module(f"pecmp_proto.v1.{name}_pb2").DESCRIPTOR
        yield from _types(file.message_types_by_name.values(), file.enum_types_by_name.values())
        for service in file.services_by_name.values():
            for call in service.methods:
                ask = "stream " * call.client_streaming + call.input_type.name
                answer = "stream " * call.server_streaming + call.output_type.name
                yield f"{call.full_name} takes {ask} and returns {answer}"


def _types(messages, enumerations):
    for enumeration in enumerations:
        yield from (f"{enumeration.full_name}.{v.name} = {v.number}" for v in enumeration.values)
    for message in messages:
        yield from _types(message.nested_types, message.enum_types)
        for field in message.fields:
            kind = getattr(field.message_type or field.enum_type, "name", f"type {field.type}")
            count = "repeated " * field.is_repeated + "optional " * field.has_presence
            yield f"{field.full_name} = {field.number}: {count}{kind}"


def metrics(checkout):
    """From the reference page, which another test holds to what running daemons serve."""
    rows = re.findall(r"^\| `(pecmp_\w+)` \| (\w+) \|(.*?)\|", _page(checkout), re.MULTILINE)
    for name, kind, labels in rows:
        yield f"{name} is a {kind}"
        yield from (f"{name} has the label {label}" for label in re.findall(r"\w+", labels))


def _page(checkout):
    return (checkout / "docs/metrics.md").read_text(encoding="utf-8")
