"""Turns a plan into source code, or into an explanation."""
