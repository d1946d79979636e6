"""From a rank to an e-value, and from K of those to a decision."""
