"""The part of etcd's API that the controller uses. It is no part of `pecmp.v1`."""
