"""The kernel catalogue: what each kernel computes, when it applies, and what it costs."""
