"""Converts device states to and from their messages."""

from pecmp.errors import PecmpError
from pecmp.selectors import BANKS
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_runtime.device import BankLabel, DeviceState

__all__ = ["decode_state", "encode_state"]


def encode_state(state: DeviceState) -> pb.DeviceState:
    banks = (
        pb.BankLabel(version=label.version, cookie=label.cookie) if label else pb.BankLabel()
        for label in state.banks
    )
    return pb.DeviceState(banks=banks, active=state.active)


def decode_state(message: pb.DeviceState) -> DeviceState:
    if len(message.banks) != len(BANKS) or message.active not in BANKS:
        raise PecmpError("a device has exactly two banks, 0 and 1")
    first, second = (BankLabel(b.version, b.cookie) if b.version else None for b in message.banks)
    return DeviceState((first, second), message.active if message.HasField("active") else None)
