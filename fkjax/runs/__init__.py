"""Many batches: the run folder, measures, calibration, sizing and search."""
