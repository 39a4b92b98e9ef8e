"""The public functions and `Fit`, which tie the estimation to the outputs."""
