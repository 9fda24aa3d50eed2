"""One reader for each kind of data. Each yields blocks of samples for the cache."""
