"""Problems as their owners write them, turned into those that the engine takes."""
