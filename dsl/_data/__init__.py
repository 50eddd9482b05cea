"""Tables and time series from users' files."""
