"""From a table of answers to category numbers."""
