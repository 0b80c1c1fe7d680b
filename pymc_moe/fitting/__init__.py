"""A fit from start to finish, for one number of classes or for a range."""
