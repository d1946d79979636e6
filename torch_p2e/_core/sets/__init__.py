"""From steps to sets on the real line, and from signed residuals to distributions."""
