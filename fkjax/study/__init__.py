"""Simulation studies: populations, scenarios, the batched engine, stored runs and calibration."""
