"""Reading the user's files and frames, and writing results."""
