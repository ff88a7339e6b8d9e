"""Many solves that differ in some inputs, as tasks, gathered into one dataset."""
