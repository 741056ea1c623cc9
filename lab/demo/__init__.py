"""Split inference between two processes, shown as it happens."""
