"""From the correlations to the number of factors, a rotation, facets and starting values."""
