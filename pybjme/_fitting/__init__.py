"""The public fitting functions: their options, and the order of the stages."""
