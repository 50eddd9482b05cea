"""The spec file: its schema, its YAML and its expressions."""
