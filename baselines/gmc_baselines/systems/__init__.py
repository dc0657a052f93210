"""A file per system. A new file here is found without being registered anywhere."""
