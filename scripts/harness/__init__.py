"""What the benchmarks share: environments, playing, timing and printing."""
