"""What changes the errors of all equations."""
