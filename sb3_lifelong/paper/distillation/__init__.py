"""The distillation QCQP of UCBlvd, and its solvers."""
