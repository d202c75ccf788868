# Four clusters in a full mesh. Two demands exceed their direct links, which ECMP alone would use.
name: mesh
hosts: [h1, h2, h3, h4]
switches: [c1, c2, c3, c4]
links:
  - {ends: [h1, c1]}
  - {ends: [h2, c2]}
  - {ends: [h3, c3]}
  - {ends: [h4, c4]}
  - {ends: [c1, c2], speed: 4M}
  - {ends: [c1, c3], speed: 4M}
  - {ends: [c1, c4], speed: 4M}
  - {ends: [c2, c3], speed: 4M}
  - {ends: [c2, c4], speed: 4M}
  - {ends: [c3, c4], speed: 4M}
policy:
  weights: te
  te:
    demands: demands.csv
    paths: transit
