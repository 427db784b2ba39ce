"""Bayesian antedependence, by Gibbs sampling."""
