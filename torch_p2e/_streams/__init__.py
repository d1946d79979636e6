"""What `AdaptiveConformal` is made of."""
