"""The solvers that policies call."""
