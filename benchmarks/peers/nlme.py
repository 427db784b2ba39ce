"""R's nlme, by REML."""

from functools import partial

from peers import r

NAME, INSTALL = "nlme", "apt-get install r-cran-nlme"
available, in_turns = partial(r.has_package, NAME), partial(r.in_turns, NAME)
