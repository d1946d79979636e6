"""Keeping the callbacks' work from changing the user's module, data, generators or fit."""
