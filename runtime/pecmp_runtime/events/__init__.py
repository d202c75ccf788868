"""Re-path events over MQTT. Only `client` imports the MQTT library."""

from pecmp_runtime.events.broker import Broker
from pecmp_runtime.events.form import Event

__all__ = ["Broker", "Event"]
