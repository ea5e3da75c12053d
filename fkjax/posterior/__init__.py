"""One real data set: `fit`, the posterior object, ArviZ and saving."""
