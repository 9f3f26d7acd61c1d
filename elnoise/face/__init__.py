"""Internal: the parts of the public classes. They label, delegate and document."""
