"""Reasoning about a plan for all hash values at once. The compiler and the verifier use it."""
