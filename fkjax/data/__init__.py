"""One real trial's patients as numbers: read from a table, checked and counted."""
