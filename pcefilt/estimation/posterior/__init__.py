"""`FullBayes`: the posterior by adaptive quadrature, with its check."""
