"""Cheruvu and Albert's least-squares estimator of nonstationarity, for sparse data."""
