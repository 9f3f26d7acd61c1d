"""The maximum likelihood fit: its options, its solvers and its record."""
