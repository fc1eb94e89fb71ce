"""From paths, patterns and archives (`files`) to the text of each file (`decoding`)."""
