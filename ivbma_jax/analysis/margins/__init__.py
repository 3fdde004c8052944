"""Average effects that follow the formula: how a variable moves the regressors, and how those move an outcome."""
