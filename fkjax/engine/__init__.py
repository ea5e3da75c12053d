"""A batch of simulated trials, on one device. Pure JAX, and no files."""
