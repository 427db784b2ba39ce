"""R's mmrm, by REML."""

from functools import partial

from peers import r

NAME, INSTALL = "mmrm", "micromamba install -c conda-forge r-mmrm"
available, in_turns = partial(r.has_package, NAME), partial(r.in_turns, NAME)
