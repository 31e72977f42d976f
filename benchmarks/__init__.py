"""The measurements behind docs/benchmarks.md; scripts/benchmark.py runs them."""
