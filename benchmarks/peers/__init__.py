"""Drivers that solve chain(d) with other tensor-train libraries.

Each driver module has ``prepare(train, **settings)``, which builds the library's objects and
returns the solve as a function of no arguments, and ``cores(state)``, which turns what that
function returns into nodal cores ``(r, n, r)``. Only the solve is timed.
"""
