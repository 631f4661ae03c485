"""What is observed of a case's utilities: a choice, or a ranking."""
