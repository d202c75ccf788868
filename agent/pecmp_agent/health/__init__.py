"""Path health: learns which lanes reach each peer, so that the kernel can avoid the others.

The decisions are free of I/O. Read `lane`, `peer` and `monitor`, in that order; `kernel` and
`service` tie them to the BPF programs (`bpf/health.h` and `bpf/probes.h`) and to a thread.
"""
