"""The rivals on small formulas: called singly, on stacks, or as the step of a recurrence."""
