"""Linear algebra, random variates and special functions. Nothing here knows of the model."""
