"""Files in and out: cells as they are written, and results that survive a kill."""
