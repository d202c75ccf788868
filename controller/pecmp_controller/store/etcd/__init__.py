"""A store in etcd, which several controllers share.

`cluster` reaches etcd, `election` makes one controller the leader, `keys` lets only that one write,
and `store` lays the versions out. Everything here blocks, so call it in a thread.
"""
