"""What the optimiser sees of a feeder, written in the algebra."""
