"""Bayesian joint modal estimation."""
