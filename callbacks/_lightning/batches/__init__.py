"""A batch's way to the members: at calibration, in a Trainer's loops, and served."""
