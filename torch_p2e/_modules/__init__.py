"""The public modules on tensors, and what the rest of the library asks of any method."""
