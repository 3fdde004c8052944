"""From draws to an analysis: summaries, diagnostics, prediction, plots, export and storage."""
