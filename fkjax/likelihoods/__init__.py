"""From a predictor to the density of the outcomes, reduced to what the sampler needs."""
