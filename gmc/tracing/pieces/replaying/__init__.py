"""Turns a script into plans, and into the Python function that calls them."""
