"""One real data set: its fit, the posterior object, interim decisions and screening."""
