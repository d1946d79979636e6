"""From samples to sorted scores, weights, tables on the device, and stored state."""
