"""Checks that observe whether the guarantee holds, before the main fit and after it."""
