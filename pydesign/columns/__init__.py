"""Reading a user's table: columns, masks and model matrices, with every check that needs names."""
