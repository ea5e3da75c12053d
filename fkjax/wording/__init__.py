"""The sentences for each family and each test, which the numerical core knows nothing of."""
