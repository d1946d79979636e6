"""What is about Lightning itself: a fold's Trainer, ranks, signals, and in `private` its private names."""
