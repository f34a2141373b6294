"""Functions of many variables in low-rank formats: build, combine, round, query."""
