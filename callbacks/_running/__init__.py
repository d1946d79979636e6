"""Which rows a loader reads, and a batch's way to the members: at calibration, in a Trainer's loops, and served."""
