"""What the classes of `metrics` share, and the alarm."""
