"""What is decided before the pipeline, the warnings after it, and the bootstrap."""
