"""A design, and one analysis under it: subspace, weights and decision."""
