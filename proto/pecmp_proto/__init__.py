"""The pecmp.v1 gRPC API and its conversion to and from core types."""
