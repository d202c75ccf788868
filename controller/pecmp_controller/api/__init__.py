"""The gRPC services of `pecmp.v1`, a module each. Every call first passes `access`."""
