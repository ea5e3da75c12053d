"""The posterior of one real data set: its chains, its figures, ArviZ and saving."""
