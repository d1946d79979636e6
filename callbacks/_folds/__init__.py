"""Splitting the training rows, and training a model without each fold."""
