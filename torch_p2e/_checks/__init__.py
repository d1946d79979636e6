"""Checks that observe whether the guarantee holds, and whether the sets are of use."""
