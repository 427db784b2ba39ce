"""Models that are more than one linear problem, and the linear problem that stands for each."""
