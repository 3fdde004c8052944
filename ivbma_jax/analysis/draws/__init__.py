"""Ways into a fit's draws and rows: by equation, outcome or category."""
