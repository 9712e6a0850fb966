"""The forward model behind the demos, tests and benchmarks."""
