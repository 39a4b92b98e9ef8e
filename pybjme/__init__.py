"""Sparse exploratory item factor analysis by Bayesian joint modal estimation."""
