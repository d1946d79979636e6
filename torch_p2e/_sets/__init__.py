"""From steps to sets on the real line."""
