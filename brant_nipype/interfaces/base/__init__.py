"""The base classes and input specifications of all interfaces."""
