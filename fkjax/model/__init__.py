"""What is assumed: variables, terms, spline bases and priors."""
