"""The mathematics, on tensors alone: ranks, calibrators, merges, sets, tasks and calibration."""
