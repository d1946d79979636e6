"""Finding the target and the prediction in batches and outputs of any structure."""
