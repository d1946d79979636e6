"""The base class of calibrated methods, and the methods that give sets."""
