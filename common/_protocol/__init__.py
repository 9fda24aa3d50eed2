"""What devices and the server exchange: messages, offloaded samples and join files."""
