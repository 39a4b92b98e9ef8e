"""The option `model`: from its text or its mapping to the entries of the parameter table.

`statements` and `modifiers` parse the text. `named_model` says which names are factors, items,
covariates and outcomes. `collecting` finds the parameter that each statement is about, `parameters`
settles which of those are equal, and `units` settles each factor's direction and unit. `entries`
writes the rows of the table, and `specifying` runs all the steps that need the data.
"""
