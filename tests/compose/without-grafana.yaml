# Debian has no Grafana, and the test has no registry. A service in a profile stays down.
services:
  grafana:
    profiles: [left-out]
