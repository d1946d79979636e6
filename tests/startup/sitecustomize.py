"""Run as each test process starts. Importing torch and tracing make millions of objects, and little garbage."""

import gc

gc.set_threshold(200_000, 20, 100)
