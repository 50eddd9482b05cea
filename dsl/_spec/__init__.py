"""The spec file: its schema and its YAML."""
