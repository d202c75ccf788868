"""The host agent: it moves a flow to another row when its path fails.

The kernel takes every decision (`bpf/`; start at `bpf/policy.py`). `daemon.py` gives each host a
`host.Host` for the controller to drive, and runs `api/` and `healing/` beside it. Applications use
`library/`, which reaches `api/` through `client.py`.
"""

from pecmp.exports import keep_importable

keep_importable({"pecmp_agent.wire": "pecmp_agent.api.protocol"})
