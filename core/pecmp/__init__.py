"""The core of pecmp: topologies, plans and the algorithms between them. No sockets, no root."""
