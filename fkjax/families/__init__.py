"""The kinds of outcome, each a record of four parts, and how each is simulated."""
