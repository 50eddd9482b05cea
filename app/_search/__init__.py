"""A point and a bound for one compiled program: patterns, cuts, tree search and ST-D2."""
