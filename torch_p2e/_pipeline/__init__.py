"""The path that every entry point takes from trained models to a checked predictor."""
