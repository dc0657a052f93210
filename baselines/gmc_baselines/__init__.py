"""What a user would write instead of calling gmc."""
