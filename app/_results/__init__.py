"""What a solve found, its files, and opening them again."""
