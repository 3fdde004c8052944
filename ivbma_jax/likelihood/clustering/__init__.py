"""The reduced form's estimates with a clustered covariance, which take the place of the rows."""
