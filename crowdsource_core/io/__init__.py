"""Files of any kind: FITS images, users' tables, text, URLs, and files that appear whole."""
