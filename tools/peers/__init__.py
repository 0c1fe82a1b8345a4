"""Run Debian's FRR and BIRD in throw-away network namespaces, for the benchmarks. It needs root.

A phase ends when the kernel's routes have been quiet for a while, and all are shortest paths.
"""
