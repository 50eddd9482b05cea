"""One module for each shape of file. Each gives cells under a header, and leaves their meaning to its callers."""
