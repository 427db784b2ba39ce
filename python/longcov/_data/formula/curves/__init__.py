"""A mean that is arithmetic of columns and parameters.

`reading` says which names are parameters, and `named` holds R's self-starting curves. `program`
turns the tree into steps, with their derivatives from `rules`; `design` gives it a table's rows.
"""
