"""What a catalog is: its columns, its flags, the clean sample, and its files."""
