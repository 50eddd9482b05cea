"""What a problem is: the algebra, devices, markets and the readers of users' files."""
