"""All that differs between regression and classification."""
