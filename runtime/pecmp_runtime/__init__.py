"""What the daemons share. Start with `daemon`, for a daemon's life, and `device`.

To reach the controller: `node` for switches and agents, `operator` for tools, both at an
`endpoint`. To reach the kernel: `bpf`, `netlink` and `netns`. To reach the broker: `events`.
"""

import os

from pecmp.exports import keep_importable

keep_importable(
    {
        "pecmp_runtime.rpc": "pecmp_runtime.endpoint",
        "pecmp_runtime.bpf.programs": "pecmp_runtime.bpf.objects",
        "pecmp_runtime.bpf.ring": "pecmp_runtime.bpf.maps",
    }
)

# gRPC's core would write lines of its own among our logs. Its errors reach us as exceptions.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
