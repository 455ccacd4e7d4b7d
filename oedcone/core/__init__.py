"""Arrays only: information, criteria, the weight polytope and the certificate."""
