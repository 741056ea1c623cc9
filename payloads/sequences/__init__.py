"""What frames that follow each other allow: coding one against the last, and seeing that nothing has changed."""
