"""Integrating θ out of the true posterior: the likelihood, its gradient and its information.

A `Posterior` holds some respondents with their Gaussian posteriors, around which nodes are placed.
`rule_choice.py` and `information_rule.py` pair them with the rule that suits a purpose, as an
`Integral`. That gives the likelihoods, the sums of gradients, or the `Nodes` from which the
information is computed.
"""
