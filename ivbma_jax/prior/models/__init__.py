"""The prior over models: which inclusion masks are allowed, and how much each weighs."""
