"""HTTP: serving a program's page, and asking a web service."""
