"""Integrating θ out of the true posterior: the likelihood, its gradient and its information."""
