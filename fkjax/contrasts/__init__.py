"""Comparisons of the arms that need no model of the effect."""
