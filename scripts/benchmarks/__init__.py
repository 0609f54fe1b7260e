"""One module for each name that benchmark.py takes."""
