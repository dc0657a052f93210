"""Turns formula text into expressions."""

from gmc.language.parser import parse, parse_file

__all__ = ["parse", "parse_file"]
