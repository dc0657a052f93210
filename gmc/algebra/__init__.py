"""Expressions, their properties, their normal form, and identities between them."""
