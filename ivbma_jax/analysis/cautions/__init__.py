"""What a user should be warned of as soon as a fit ends, or before it starts. All of it must be cheap."""
