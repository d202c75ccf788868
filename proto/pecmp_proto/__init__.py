"""The pecmp.v1 gRPC API, in `v1`, and its conversion to and from core types, in `tables`."""
