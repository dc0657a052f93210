"""`gmc.scan`: a recurrence in one native call, or else as a Python loop."""
