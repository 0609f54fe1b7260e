"""Runs one benchmark: python scripts/benchmark.py NAME [options]. NAME --help describes it, and its options."""

import importlib
import sys
from pathlib import Path

NAMES = sorted(path.stem for path in (Path(__file__).parent / "benchmarks").glob("[a-z]*.py"))

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in NAMES:
        sys.exit(f"{__doc__}\nNAME is one of: {', '.join(NAMES)}")
    importlib.import_module(f"benchmarks.{sys.argv.pop(1)}").main()
