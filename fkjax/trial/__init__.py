"""A design, and one whole look under it, for simulated and real trials alike."""
