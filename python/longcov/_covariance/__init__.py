"""Covariance structures: their parameters, starting values and formulas."""
