"""Pure, fixed-shape MCMC steps, and the sweep that joins them into the one sampler."""
