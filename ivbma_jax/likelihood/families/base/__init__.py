"""What a family must supply, and the base classes that supply most of it."""
