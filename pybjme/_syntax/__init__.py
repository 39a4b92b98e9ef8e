"""The option `model`: from its text or its mapping to the entries of the parameter table."""
