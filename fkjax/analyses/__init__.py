"""Real data as users meet them: `Posterior` and `Interim`, with `fit`, `load` and `screen`."""
