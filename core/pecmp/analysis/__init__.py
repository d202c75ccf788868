"""Reasoning about a plan for all hash values at once, for the compiler and the verifiers.

Start at `graph`. `escape` and `symmetry` prove the guarantees for one pair of each of `classes`.
"""
