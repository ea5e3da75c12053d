"""A reader for each format that trial data come in."""
