"""What a Python user holds: `Problem`, `Result`, the spec loader and batches."""
