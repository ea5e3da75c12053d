"""The tests of efficacy, with a module for each. `base.py` says what one must provide."""
