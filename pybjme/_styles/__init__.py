"""Response styles: ways of answering that have nothing to do with what the items ask."""
