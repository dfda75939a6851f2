"""One link: what is measured of it, and the settings and tables that the engine gets for it."""
