"""The evidence on which folds are stacked: a record of a real fit, and two checks against it."""
