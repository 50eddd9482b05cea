"""What buildings and tanks are made of: RC networks, heat pumps, switches, comfort and thermostats."""
