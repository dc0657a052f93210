"""Reads statements without any effect, and writes down what they would do."""
