"""What risk control and selection are made of."""
