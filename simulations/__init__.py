"""The paper's experiments, and benchmarks against peers. See docs/benchmarks.md."""
