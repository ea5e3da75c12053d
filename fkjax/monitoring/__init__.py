"""A trial under way: interim looks, screening and replay."""
