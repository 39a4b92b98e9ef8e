"""The specification of a model, and a point in its parameter space."""
