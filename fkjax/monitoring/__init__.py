"""A trial under way: its looks, their decisions and its record."""
