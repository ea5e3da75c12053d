"""All that depends on the kind of outcome, with a module for each."""
