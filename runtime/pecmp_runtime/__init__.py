"""What the daemons share."""

import os

# gRPC's core would write lines of its own among our logs. Its errors reach us as exceptions.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
