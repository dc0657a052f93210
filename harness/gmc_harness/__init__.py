"""The benchmark harness behind `gmc-bench`. Its Python modules are internal."""
