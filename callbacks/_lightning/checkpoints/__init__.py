"""Runs, their files, and results from child processes."""
