"""Find the maximum of a likelihood, and say how far it can be trusted."""
