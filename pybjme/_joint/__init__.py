"""Bayesian joint modal estimation: the posterior mode of scores and item parameters together."""
