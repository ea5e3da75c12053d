"""Checks against known answers, which an installed package runs on the user's machine."""
