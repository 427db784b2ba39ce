"""R's geepack."""

from functools import partial

from peers import r

NAME, INSTALL = "geepack", "micromamba install -c conda-forge r-geepack"
available, in_turns = partial(r.has_package, NAME), partial(r.in_turns, NAME)
