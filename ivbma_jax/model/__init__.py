"""The prior, the model, the state and the log density: PyTrees, with no input or output."""
