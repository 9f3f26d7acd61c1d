"""Internal: the saved format, and the old module names that old pickles use."""
