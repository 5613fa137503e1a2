"""Growth curves fitted to size at age."""
