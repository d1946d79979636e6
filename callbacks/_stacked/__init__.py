"""Training all folds at once, on stacked weights."""
