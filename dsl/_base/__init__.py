"""What every layer needs, with no knowledge of power or optimisation: errors, arrays, files, progress, plug-ins."""
