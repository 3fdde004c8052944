"""The `Model` and the `State` as PyTrees, and their joint log density."""
