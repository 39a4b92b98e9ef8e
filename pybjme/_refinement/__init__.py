"""Marginal estimation with a Gaussian posterior for each respondent."""
