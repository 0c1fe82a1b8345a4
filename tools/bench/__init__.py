"""The benchmarks: python -m tools.bench --help. Each figure is a median, taken beside its peer in one run."""
