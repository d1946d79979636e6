"""Trained models together with their calibration."""
