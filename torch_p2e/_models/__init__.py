"""Running models on batches: singly, stacked or with shared weights."""
