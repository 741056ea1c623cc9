"""What each rung is expected to take, and how that follows what is measured."""
