"""The front end: a traced function as a list of steps, apart from the numbers that it holds."""
