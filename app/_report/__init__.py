"""Pages and charts, drawn from a result."""
