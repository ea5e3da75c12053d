"""Bayesian adaptive enrichment trials with free-knot splines, on JAX."""
