"""Loaders and batches, and finding the target and the prediction in them."""
