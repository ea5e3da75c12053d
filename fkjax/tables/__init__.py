"""From a file's cells to one row for each patient. Nothing here knows of a model."""
