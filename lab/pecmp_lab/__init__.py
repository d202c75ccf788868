"""A fabric in network namespaces, with faults, workloads and experiments."""
