"""The user's table: its columns as numbers, labels and dates."""
