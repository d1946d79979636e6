"""Training a model without each fold, under a Trainer of its own."""
