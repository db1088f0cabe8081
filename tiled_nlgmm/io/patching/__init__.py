"""Write a repair as a copy of its input, in which only the tiles that changed are replaced."""
