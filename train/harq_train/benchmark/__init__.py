"""Tasks x agents x seeds: running them anywhere, keeping them safe, and reporting on them."""
