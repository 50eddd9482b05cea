"""The horizon, and the tables and time series from users' files that are brought onto it."""
