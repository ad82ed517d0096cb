"""The run folder, and the cache between trainings."""
