"""Many batches: workers, the run folder, measures, calibration and search."""
