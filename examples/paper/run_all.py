"""Redraw all figures of the paper: ``python examples/paper/run_all.py [directory]``."""

import advection_2d
import advection_4d
import decomposition
import fifty_variables
import heat_4d
import time_as_a_variable
import tracking
from drawing import main

SCRIPTS = [
    decomposition,
    tracking,
    advection_2d,
    advection_4d,
    heat_4d,
    fifty_variables,
    time_as_a_variable,
]

if __name__ == "__main__":
    main(*(script.figures for script in SCRIPTS))
