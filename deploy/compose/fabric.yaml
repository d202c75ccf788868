# The fabric that `docker compose up` runs: two racks joined by four leaves.
name: compose
hosts: [h1, h2, h3, h4]
switches:
  tor1: {table: {groups: 64, members: 256}}
  tor2: {table: {groups: 64, members: 256}}
  leaf1: {}
  leaf2: {}
  leaf3: {}
  leaf4: {}
links:
  - {ends: [h1, tor1], speed: 1G}
  - {ends: [h2, tor1], speed: 1G}
  - {ends: [h3, tor2], speed: 1G}
  - {ends: [h4, tor2], speed: 1G}
  - {ends: [tor1, leaf1], speed: 100M}
  - {ends: [tor1, leaf2], speed: 100M}
  - {ends: [tor1, leaf3], speed: 100M}
  - {ends: [tor1, leaf4], speed: 100M}
  - {ends: [tor2, leaf1], speed: 100M}
  - {ends: [tor2, leaf2], speed: 100M}
  - {ends: [tor2, leaf3], speed: 100M}
  - {ends: [tor2, leaf4], speed: 100M}
policy:
  offset: true
  hop: true
  auto_drain: true
  path_health: true
