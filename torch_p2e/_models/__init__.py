"""Running models on batches: loaders, committees, stacking and scoring."""
