"""Every use of Flower's internals. They change between releases, so no other folder has any."""
