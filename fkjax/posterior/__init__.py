"""The posterior of one real data set: `fit`, its figures, ArviZ and saving."""
