"""The controller: it keeps a fabric's versions and rolls them out to switches and hosts.

`server` puts it together. Below that, each part needs only those after it: `campaign`, `api`,
`healing`, `changes`, `coordination`, `store`, `rollout`, `versions`, `drains`.
`certs` stands alone.
"""
