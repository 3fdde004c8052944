"""What is observed of one response."""
